"""The kinds of flight in a campaign, and the faults that each draws."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from agile_control.study.campaign.vehicles import log_uniform

Range = tuple[float, float]


@dataclass(frozen=True)
class Choice:
    """A fault to draw. Its length [s] and value are log-uniform; None leaves the fault's own."""

    name: str
    length: Range | None = None
    value: Range | list[int] | None = None  # a list is of rotors or wirings
    signed: bool = False
    from_boot: bool = False

    def text(self, weight: float, duration: float, random: np.random.Generator) -> str:
        """As `--fault` takes it, within `duration` [s]. A force is a share of the `weight` [N]."""
        start = "boot" if self.from_boot else f"{random.uniform(0, duration):.3f}"
        text = f"{self.name}@{start}"
        if self.length:
            text += f"+{log_uniform(random, *self.length):.3g}"
        if not isinstance(self.value, tuple):
            return f"{text}:{random.choice(self.value)}" if self.value else text
        scale = weight if self.name == "force" else 1
        scale *= random.choice([-1, 1]) if self.signed else 1
        return f"{text}:{log_uniform(random, *self.value) * scale:.3g}"


_boot = partial(Choice, from_boot=True)
ANY_ROTOR = [1, 2, 3, 4]
TO_THE_END = (0.01, 60.0)  # s; about a quarter of these outlast the flight
HARMLESS = (
    _boot("slope", value=(1, 10), signed=True),
    _boot("table", value=(0.5, 1.2)),
    _boot("imu-turned", value=(1, 10), signed=True),
    Choice("payload-drop", value=(0.05, 0.25)),
)
GLITCHES = (
    Choice("mocap-dropout", TO_THE_END),
    *(Choice(f"mocap-{name}", (0.01, 0.3)) for name in ("zero", "nan", "flip", "freeze")),
    Choice("mocap-jump", (0.01, 0.3), (0.01, 3)),
    Choice("mocap-burst", value=(0.005, 0.3)),
    *(Choice(f"mocap-{name}") for name in ("repeat", "reorder", "sign", "unstamped")),
    Choice("mocap-clock", value=(0.01, 3600), signed=True),
    *(Choice(name, (0.002, 0.03)) for name in ("imu-nan", "imu-repeat")),
    Choice("imu-clip", (0.02, 0.3), (15, 60)),
    Choice("gyro-clip", (0.02, 0.1), (2.1, 10)),
    Choice("rotor-dropout", TO_THE_END, ANY_ROTOR),
    Choice("link-noise", value=(0.002, 0.1)),
    *map(Choice, ("imu-wrap", "link-wrap", "solver-overrun")),
    Choice("solver-nan", TO_THE_END),
    Choice("battery-low", value=(0.01, 0.6)),
    Choice("force", (0.2, 2.0), (0.02, 0.3), signed=True),
)
_WRONG_POSES = (
    ("mocap-wrong-body", (0.05, 5)),
    ("mocap-moving-body", (0.1, 5)),
    ("mocap-late", (0.01, 1)),
    ("mocap-backlog", (0.01, 1)),
)
SERIOUS = (
    *(Choice(name, value=value) for name, value in _WRONG_POSES),
    *(Choice(name, TO_THE_END) for name in ("mocap-freeze", "mocap-flip", "accel-stuck")),
    Choice("mocap-jump", TO_THE_END, (0.01, 3)),
    Choice("rotor-stuck", TO_THE_END, ANY_ROTOR),
    Choice("propeller-unbalanced", value=(1, 40)),
    Choice("knock", value=(0.5, 30), signed=True),
    Choice("force", (0.1, 3.0), (0.1, 3), signed=True),
    Choice("command-delay", value=(0.002, 0.12)),
    _boot("command-delay", value=(0.002, 0.12)),
    _boot("inertia", value=(0.3, 3.3)),
    *(Choice(name, TO_THE_END) for name in ("state-nan", "state-nan-velocity")),
)
SET_UP = (
    *(_boot(name, value=value) for name, value in _WRONG_POSES),
    *(_boot(name, value=(5, 180), signed=True) for name in ("mocap-turned", "imu-turned")),
    _boot("mocap-clock", value=(0.01, 10), signed=True),
    *map(_boot, ("mocap-y-up", "mocap-y-up-body", "mocap-millimetres")),
    *map(_boot, ("mocap-inverse", "mocap-mirrored", "imu-upside-down")),
    *map(_boot, ("accel-stuck", "gyro-stuck", "spin-reversed")),
    *(_boot(f"{name}-scale", value=(0.1, 10)) for name in ("accel", "gyro", "rotor")),
    *(_boot(name, value=ANY_ROTOR) for name in ("motor-dead", "propeller-reversed")),
    _boot("motors-swapped", value=[1, 2, 3]),
    _boot("tether", value=(0.2, 10)),
)
FATAL = (
    Choice("net"),
    *(Choice(name, TO_THE_END) for name in ("gyro-stuck", "imu-nan", "link-loss")),
    *(Choice(name, value=ANY_ROTOR) for name in ("motor-dead", "propeller-lost")),
    Choice("motor-weak", value=(0.25, 1)),
    Choice("propeller-damaged", value=(0.1, 1)),
)


@dataclass(frozen=True)
class Kind:
    """What a flight draws from."""

    share: float  # of a campaign's flights
    choices: tuple[Choice, ...]
    counts: tuple[int, int] = (1, 1)  # the fewest and most faults

    def draw(self, weight: float, duration: float, random: np.random.Generator) -> tuple[str, ...]:
        """Some different faults."""
        count = random.integers(self.counts[0], self.counts[1] + 1)
        chosen = random.choice(len(self.choices), count, replace=False)
        return tuple(self.choices[index].text(weight, duration, random) for index in chosen)


KINDS = {
    "healthy": Kind(0.15, HARMLESS, (0, 2)),
    "glitches": Kind(0.35, GLITCHES, (1, 4)),
    "serious": Kind(0.25, SERIOUS),
    "set-up": Kind(0.15, SET_UP),
    "fatal": Kind(0.1, FATAL),
}
