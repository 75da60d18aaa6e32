"""The faults that `--fault` can provoke, and when they act."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from agile_control.errors import InputError

Target = Literal["sensors", "link", "plant", "solver", "process", "recorder"]
FOR_EVER = math.inf


@dataclass(frozen=True)
class FaultKind:
    """One row of the catalogue. A kind with no `unit` takes no value."""

    target: Target
    description: str
    length: float = FOR_EVER  # s, unless the user gives one
    value: float = 0.0
    unit: str = ""
    bounds: tuple[float, float] = (-1e6, 1e6)


@dataclass(frozen=True)
class Fault:
    """One occurrence. Times are in seconds, `start` from the start of tracking."""

    name: str
    start: float
    length: float
    value: float

    @property
    def target(self) -> Target:
        """The part of the simulation that acts it out."""
        return CATALOGUE[self.name].target


CATALOGUE: dict[str, FaultKind] = {
    "force": FaultKind("plant", "A push along world x.", 5.0, 5.0, "N"),
    "moment": FaultKind("plant", "A torque about both body x and y.", 5.0, 0.1, "N m"),
    "battery-low": FaultKind(
        "plant", "The battery's charge drops.", FOR_EVER, 0.03, "share of the capacity", (0, 1)
    ),
    "solver-nan": FaultKind("solver", "The NMPC's solutions are NaN.", 0.5),
    "solver-overrun": FaultKind("solver", "The NMPC misses a deadline.", 0.01),
    "controller-kill": FaultKind("process", "The controller is killed; restarted after LENGTH."),
    "estimator-kill": FaultKind("process", "The estimator is killed; restarted after LENGTH."),
    "inner-loop-kill": FaultKind("process", "The inner loop is killed; restarted after LENGTH."),
    "recorder-stall": FaultKind("process", "The recorder's process is frozen.", 4.0),
    "port-unplug": FaultKind("process", "The serial device disappears.", 0.3),
    "clock-step": FaultKind("process", "The wall clock steps.", FOR_EVER, -3600.0, "s"),
    "disk-full": FaultKind("recorder", "The disk takes nothing of the bag."),
    "recorder-slow": FaultKind("recorder", "Writing the bag stalls."),
    "mocap-dropout": FaultKind("sensors", "No poses arrive.", 0.3),
    "mocap-zero": FaultKind("sensors", "Poses are all zeros.", 0.1),
    "mocap-nan": FaultKind("sensors", "Poses are NaN.", 0.1),
    "mocap-flip": FaultKind("sensors", "Poses are turned by 180 degrees.", 0.02),
    "mocap-jump": FaultKind("sensors", "Poses are displaced.", 0.1, 1.0, "m"),
    "mocap-freeze": FaultKind("sensors", "One pose is sent again with new stamps.", 0.2),
    "mocap-burst": FaultKind("sensors", "Poses come in bursts.", FOR_EVER, 0.03, "s", (0, 1)),
    "mocap-repeat": FaultKind("sensors", "Each pose comes twice."),
    "mocap-reorder": FaultKind("sensors", "Every other pose is overtaken by the next."),
    "mocap-sign": FaultKind("sensors", "Quaternions take either sign."),
    "mocap-unstamped": FaultKind("sensors", "Poses have no stamp."),
    "mocap-clock": FaultKind(
        "sensors", "The mocap's clock is set ahead.", FOR_EVER, 3600.0, "s", (-2e9, 2e9)
    ),
    "mocap-y-up": FaultKind("sensors", "The mocap is y-up, from power-up on."),
    "mocap-millimetres": FaultKind("sensors", "The mocap sends millimetres, from power-up on."),
    "imu-upside-down": FaultKind("sensors", "The IMU is upside down, from power-up on."),
    "imu-nan": FaultKind("sensors", "IMU samples are NaN.", 0.02),
    "imu-clip": FaultKind("sensors", "The accelerometer clips.", 1.0, 19.6, "m/s^2", (15, 1e3)),
    "gyro-clip": FaultKind("sensors", "The gyro clips.", 1.0, 4.36, "rad/s", (2.1, 1e3)),
    "imu-repeat": FaultKind("sensors", "IMU samples repeat one stamp.", 0.02),
    "imu-wrap": FaultKind("sensors", "The IMU's clock wraps to zero."),
    "rotor-dropout": FaultKind("sensors", "A speed reading is missing.", 1.0, 1, "rotor", (1, 4)),
    "link-noise": FaultKind("link", "Junk, split frames, bursts and loss.", FOR_EVER, 0.02, "loss"),
    "link-wrap": FaultKind("link", "The board's microsecond stamps jump, then wrap."),
    "link-loss": FaultKind("link", "No bytes pass either way."),
}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORM = re.compile(rf"([\w-]+)@({_NUMBER})(?:\+({_NUMBER}))?(?::({_NUMBER}))?")


def parse_fault(text: str) -> Fault:
    """Read `NAME@START[+LENGTH][:VALUE]`."""
    name = text.strip().partition("@")[0]
    if name not in CATALOGUE:
        near = difflib.get_close_matches(name, CATALOGUE, n=1)
        hint = f" Did you mean {near[0]}?" if near else ""
        raise InputError(
            f"--fault {text}: there is no fault {name!r}.{hint}"
            f" The faults are {', '.join(sorted(CATALOGUE))}."
        )
    kind = CATALOGUE[name]
    if not (match := _FORM.fullmatch(text.strip())):
        raise InputError(
            f"--fault {text}: write NAME@START[+LENGTH][:VALUE] with times in seconds from the"
            f" start of tracking, such as {name}@2+0.5"
        )
    _, start, length, value = match.groups()
    if value and not kind.unit:
        raise InputError(f"--fault {text}: {name} takes no value")
    fault = Fault(name, float(start), float(length or kind.length), float(value or kind.value))
    if not 0 <= fault.start < math.inf or fault.length <= 0:
        raise InputError(f"--fault {text}: START must be 0 or more, and LENGTH more than 0")
    low, high = kind.bounds
    if not low <= fault.value <= high:
        raise InputError(f"--fault {text}: VALUE ({kind.unit}) must be from {low:g} to {high:g}")
    return fault


def schedule(faults: Iterable[Fault], zero: float) -> list[tuple[float, Fault, bool]]:
    """Each beginning and end as (stamp, fault, begins), in order. Tracking starts at `zero`."""
    changes = []
    for fault in faults:
        changes.append((round(zero + fault.start, 9), fault, True))
        changes.append((round(zero + fault.start + fault.length, 9), fault, False))
    # Ends come first, so that a fault may follow straight on from another of its kind.
    return sorted(changes, key=lambda change: (change[0], change[2]))
