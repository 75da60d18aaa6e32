"""The faults that `--fault` can provoke, and when they act."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from agile_control.config.link import LinkConfig
from agile_control.errors import InputError

Target = Literal["sensors", "link", "plant", "solver", "state", "process", "recorder"]
FOR_EVER = math.inf
BOOT = -math.inf  # the start of a fault that is there from power-up
FAULTY_ROTOR = 2  # the rear right one, where the value is not a rotor's number
# The rotor that each output drives and reads.
WIRINGS = {1: [1, 0, 2, 3], 2: [1, 2, 3, 0], 3: [2, 3, 0, 1]}


@dataclass(frozen=True)
class FaultKind:
    """One row of the catalogue. A kind with no `unit` takes no value."""

    target: Target
    description: str
    length: float = FOR_EVER  # s, unless the user gives one
    value: float = 0.0
    unit: str = ""
    bounds: tuple[float, float] = (-1e6, 1e6)
    built_in: bool = False  # it cannot appear in flight, so it acts from power-up


@dataclass(frozen=True)
class Fault:
    """One occurrence. Times are in seconds, `start` from the start of tracking, or `BOOT`."""

    name: str
    start: float
    length: float
    value: float

    def __str__(self) -> str:
        """As `parse_fault` reads it."""
        start = "boot" if self.start == BOOT else self.start
        length = "" if self.length == CATALOGUE[self.name].length else f"+{self.length}"
        value = f":{self.value}" if CATALOGUE[self.name].unit else ""
        return f"{self.name}@{start}{length}{value}"

    @property
    def target(self) -> Target:
        """The part of the simulation that acts it out."""
        return CATALOGUE[self.name].target

    @property
    def from_boot(self) -> bool:
        """Whether it is there from power-up."""
        return self.start == BOOT or CATALOGUE[self.name].built_in


def _built_in(
    target: Target,
    description: str,
    value: float = 0.0,
    unit: str = "",
    bounds: tuple[float, float] = (-1e6, 1e6),
) -> FaultKind:
    return FaultKind(target, description, FOR_EVER, value, unit, bounds, built_in=True)


CATALOGUE: dict[str, FaultKind] = {
    "force": FaultKind("plant", "A push along world x.", 5.0, 5.0, "N"),
    "moment": FaultKind("plant", "A torque about both body x and y.", 5.0, 0.1, "N m"),
    "battery-low": FaultKind(
        "plant", "The battery's charge drops.", FOR_EVER, 0.03, "share of the capacity", (0, 1)
    ),
    "knock": FaultKind("plant", "A blow spins it about body x.", 0.01, 15, "rad/s", (-100, 100)),
    "payload-drop": FaultKind(
        "plant", "It loses mass.", FOR_EVER, 0.2, "share of the mass", (0, 0.8)
    ),
    "inertia": _built_in("plant", "The inertia is not the file's.", 2, "factor", (0.2, 10)),
    "command-delay": FaultKind("plant", "Commands come later.", FOR_EVER, 0.02, "s", (0, 0.5)),
    "motor-dead": FaultKind("plant", "A motor stands still.", FOR_EVER, 3, "rotor", (1, 4)),
    "motor-weak": FaultKind(
        "plant", "Motor 3 turns too slowly.", FOR_EVER, 0.5, "share of its command", (0, 1)
    ),
    "propeller-damaged": FaultKind(
        "plant", "Rotor 3 loses thrust, over a second.", FOR_EVER, 0.23, "share left", (0, 1)
    ),
    "propeller-lost": FaultKind("plant", "A propeller flies off.", FOR_EVER, 3, "rotor", (1, 4)),
    "propeller-reversed": _built_in("plant", "A rotor blows upwards.", 3, "rotor", (1, 4)),
    "spin-reversed": _built_in("plant", "All rotors turn the other way, and still lift."),
    "motors-swapped": _built_in(
        "plant", "Outputs are mixed up.", 1, "1 front pair, 2 all by one, 3 diagonals", (1, 3)
    ),
    "net": FaultKind("plant", "A soft net holds it where it is."),
    "tether": FaultKind("plant", "A line ties it to where it is.", FOR_EVER, 0.6, "m", (0.01, 100)),
    "table": _built_in("plant", "It starts on a table 1 m wide.", 1, "m", (0.3, 10)),
    "slope": _built_in("plant", "It starts on a ramp 1 m long, up x.", 10, "deg", (-30, 30)),
    "state-nan": FaultKind("state", "The estimate's position is NaN."),
    "state-nan-velocity": FaultKind("state", "The estimate's velocity is NaN."),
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
    "mocap-late": FaultKind(
        "sensors", "Poses are late, and stamped on arrival.", FOR_EVER, 0.2, "s", (0, 5)
    ),
    "mocap-backlog": FaultKind(
        "sensors", "Poses are late, and stamped at capture.", FOR_EVER, 0.7, "s", (0, 5)
    ),
    "mocap-wrong-body": FaultKind(
        "sensors", "Poses are of a body parked near the start.", FOR_EVER, 1.4, "m", (0, 100)
    ),
    "mocap-moving-body": FaultKind(
        "sensors", "Poses are of a body that circles the start.", FOR_EVER, 1.0, "m/s", (0, 10)
    ),
    "mocap-y-up": _built_in("sensors", "The mocap's world is y-up."),
    "mocap-y-up-body": _built_in("sensors", "The mocap's world and rigid body are both y-up."),
    "mocap-millimetres": _built_in("sensors", "The mocap sends millimetres."),
    "mocap-turned": _built_in("sensors", "The rigid body is yawed.", 180, "deg", (-360, 360)),
    "mocap-inverse": _built_in("sensors", "Attitudes are from world to body."),
    "mocap-mirrored": _built_in("sensors", "Positions are left-handed: y is negated."),
    "imu-upside-down": _built_in("sensors", "The IMU is upside down."),
    "imu-turned": _built_in("sensors", "The IMU is yawed.", 90, "deg", (-360, 360)),
    "accel-scale": _built_in("sensors", "The accelerometer's gain is wrong.", 0.5, "factor"),
    "gyro-scale": _built_in("sensors", "The gyro's gain is wrong.", 0.5, "factor"),
    "rotor-scale": _built_in("sensors", "Speed readings are on a wrong scale.", 7, "factor"),
    "accel-stuck": FaultKind("sensors", "The accelerometer keeps one value."),
    "gyro-stuck": FaultKind("sensors", "The gyro keeps one value."),
    "rotor-stuck": FaultKind(
        "sensors", "A speed reading keeps one value.", FOR_EVER, 1, "rotor", (1, 4)
    ),
    "propeller-unbalanced": FaultKind(
        "sensors", "Rotor 3 shakes the IMU.", FOR_EVER, 15, "m/s^2 in a hover", (0, 200)
    ),
    "imu-nan": FaultKind("sensors", "IMU samples are NaN.", 0.02),
    "imu-clip": FaultKind("sensors", "The accelerometer clips.", 1.0, 19.6, "m/s^2", (15, 1e3)),
    "gyro-clip": FaultKind("sensors", "The gyro clips.", 1.0, 4.36, "rad/s", (2.1, 1e3)),
    "imu-repeat": FaultKind("sensors", "IMU samples repeat one stamp.", 0.02),
    "imu-wrap": FaultKind("sensors", "The IMU's clock wraps to zero."),
    "rotor-dropout": FaultKind("sensors", "A speed reading is missing.", 1.0, 1, "rotor", (1, 4)),
    "link-noise": FaultKind("link", "Junk, split frames, bursts and loss.", FOR_EVER, 0.02, "loss"),
    "link-wrap": FaultKind("link", "The board's microsecond stamps jump, then wrap."),
    "link-loss": FaultKind("link", "No bytes pass either way."),
    "radio-takeover": FaultKind("link", "The safety pilot takes over, for LENGTH."),
    "radio-kill": FaultKind("link", "The safety pilot kills the motors."),
    "radio-off": FaultKind("link", "The safety pilot's radio is off or out of range."),
}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORM = re.compile(rf"([\w-]+)@(boot|{_NUMBER})(?:\+({_NUMBER}))?(?::({_NUMBER}))?")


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
            f" start of tracking, such as {name}@2+0.5, or {name}@boot"
        )
    _, start, length, value = match.groups()
    if value and not kind.unit:
        raise InputError(f"--fault {text}: {name} takes no value")
    begins = BOOT if start == "boot" else float(start)
    fault = Fault(name, begins, float(length or kind.length), float(value or kind.value))
    if not (start == "boot" or 0 <= begins < math.inf) or fault.length <= 0:
        raise InputError(f"--fault {text}: START must be 0 or more, and LENGTH more than 0")
    if begins == BOOT and kind.target == "process":
        raise InputError(f"--fault {text}: give {name} a START in seconds")
    low, high = kind.bounds
    if not low <= fault.value <= high:
        raise InputError(f"--fault {text}: VALUE ({kind.unit}) must be from {low:g} to {high:g}")
    return fault


def check_radio(faults: Iterable[Fault], link: LinkConfig) -> None:
    """Refuse the safety pilot's faults on a board that has no radio."""
    for fault in faults:
        if fault.name.startswith("radio") and not link.takes_rates:
            raise InputError(
                f"--fault {fault.name} needs a board with a radio: set link.protocol to"
                " betaflight-rates or mavlink"
            )


def schedule(faults: Iterable[Fault], zero: float) -> list[tuple[float, Fault, bool]]:
    """Each beginning and end as (stamp, fault, begins), in order. They count from `zero`."""
    changes = []
    for fault in faults:
        start = zero if fault.from_boot else zero + fault.start
        changes.append((round(start, 9), fault, True))
        if not CATALOGUE[fault.name].built_in:
            changes.append((round(start + fault.length, 9), fault, False))
    # Ends come first, so that a fault may follow straight on from another of its kind.
    return sorted(changes, key=lambda change: (change[0], change[2]))
