"""The kinds of flight in a campaign, and the faults that each draws."""

from dataclasses import dataclass

import numpy as np

TRACKING_TIME = 3.0  # s
MOST_FAULTS = 4
Range = tuple[float, float]


@dataclass(frozen=True)
class Choice:
    """A fault to draw. A range that is None leaves the fault's own; a list is of whole values."""

    name: str
    length: Range | None = None
    value: Range | list[float] | None = None
    from_boot: bool = False

    def text(self, weight: float, random: np.random.Generator) -> str:
        """As `--fault` takes it. A force's value is a share of the `weight` [N]."""
        start = "boot" if self.from_boot else f"{random.uniform(0, TRACKING_TIME):.3f}"
        text = f"{self.name}@{start}"
        if self.length:
            text += f"+{random.uniform(*self.length):.3f}"
        if self.name == "mocap-dropout" and random.random() < 0.25:
            return text.partition("+")[0] + "+1000"
        if isinstance(self.value, list):
            return f"{text}:{self.value[random.integers(len(self.value))]:g}"
        scale = weight if self.name == "force" else 1
        return f"{text}:{random.uniform(*self.value) * scale:.3g}" if self.value else text


def _boot(name: str, value: Range | list[float] | None = None) -> Choice:
    return Choice(name, value=value, from_boot=True)


ANY_ROTOR: list[float] = [1, 2, 3, 4]
HARMLESS = (
    _boot("slope", (-10, 10)),
    _boot("table", (0.5, 1.2)),
    _boot("imu-turned", (-10, 10)),
    Choice("payload-drop", value=(0.05, 0.25)),
)
GLITCHES = (
    Choice("mocap-dropout", (0.05, 1.5)),
    Choice("mocap-zero", (0.01, 0.3)),
    Choice("mocap-nan", (0.01, 0.3)),
    Choice("mocap-flip", (0.005, 0.05)),
    Choice("mocap-jump", (0.01, 0.3)),
    Choice("mocap-freeze", (0.02, 0.3)),
    Choice("mocap-burst"),
    Choice("mocap-repeat"),
    Choice("mocap-reorder"),
    Choice("mocap-sign"),
    Choice("mocap-unstamped"),
    Choice("mocap-clock"),
    Choice("imu-nan", (0.002, 0.03)),
    Choice("imu-clip", (0.02, 0.3)),
    Choice("gyro-clip", (0.02, 0.1)),
    Choice("imu-repeat", (0.002, 0.03)),
    Choice("imu-wrap"),
    Choice("rotor-dropout", (0.1, 5.0), ANY_ROTOR),
    Choice("link-noise"),
    Choice("link-wrap"),
    Choice("solver-nan", (0.01, 2.0)),
    Choice("solver-overrun"),
    Choice("battery-low"),
    Choice("force", (0.2, 2.0), (-0.3, 0.3)),
)
SERIOUS = (
    Choice("mocap-wrong-body", value=(0.5, 3)),
    Choice("mocap-moving-body", value=(0.5, 3)),
    Choice("mocap-late", value=(0.1, 0.5)),
    Choice("mocap-backlog", value=(0.1, 0.8)),
    Choice("accel-stuck"),
    Choice("rotor-stuck", value=ANY_ROTOR),
    Choice("propeller-unbalanced", value=(5, 15)),
    Choice("propeller-damaged", value=(0.7, 0.9)),
    Choice("knock", value=(-8, 8)),
    Choice("command-delay", value=(0.01, 0.02)),
    _boot("command-delay", (0.01, 0.02)),
    _boot("inertia", [0.5, 2]),
    Choice("state-nan"),
    Choice("state-nan-velocity"),
)
SET_UP = (
    _boot("mocap-wrong-body", (0.5, 3)),
    _boot("mocap-moving-body", (0.5, 3)),
    _boot("mocap-late", (0.1, 0.5)),
    _boot("mocap-backlog", (0.1, 0.8)),
    _boot("mocap-turned", [90, 180, -90]),
    *map(_boot, ("mocap-y-up", "mocap-y-up-body", "mocap-millimetres")),
    *map(_boot, ("mocap-inverse", "mocap-mirrored", "imu-upside-down")),
    _boot("imu-turned", [90, 180, -90]),
    *map(_boot, ("accel-stuck", "gyro-stuck", "spin-reversed")),
    _boot("accel-scale", [0.102, 0.5, 2]),
    _boot("gyro-scale", [0.5, 2, 57.3]),
    _boot("motor-dead", ANY_ROTOR),
    _boot("rotor-scale", [0.01, 1 / 7, 7, 9.55]),
    _boot("motors-swapped", [1, 2, 3]),
    _boot("propeller-reversed", ANY_ROTOR),
    _boot("tether", (0.3, 0.8)),
)
FATAL = (
    Choice("net"),
    Choice("gyro-stuck"),
    Choice("motor-dead", value=ANY_ROTOR),
    Choice("motor-weak", value=(0.2, 0.5)),
    Choice("propeller-damaged", value=(0.1, 0.3)),
    Choice("link-loss"),
)


@dataclass(frozen=True)
class Kind:
    """What a flight draws from, and what is asked of it beyond no flyaway and no fence breach."""

    share: float  # of a campaign's flights
    choices: tuple[Choice, ...]
    counts: tuple[int, int] = (1, 1)  # the fewest and most faults
    must_survive: bool = True  # no crash, hard landing, cut in the air or refusal to fly
    must_complete: bool = False  # no failsafe either


KINDS = {
    "healthy": Kind(0.15, HARMLESS, (0, 2), must_complete=True),
    "glitches": Kind(0.35, GLITCHES, (1, MOST_FAULTS)),
    "serious": Kind(0.25, SERIOUS),
    "set-up": Kind(0.15, SET_UP, must_survive=False),
    "fatal": Kind(0.1, FATAL, must_survive=False),
}


def draw_faults(kind: Kind, weight: float, random: np.random.Generator) -> tuple[str, ...]:
    """Some different faults of one kind."""
    count = random.integers(kind.counts[0], kind.counts[1] + 1)
    chosen = random.choice(len(kind.choices), count, replace=False)
    return tuple(kind.choices[index].text(weight, random) for index in chosen)
