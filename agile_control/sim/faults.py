"""The faults that `--fault` can provoke, and when they act."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, get_args

from agile_control.config.link import LinkConfig
from agile_control.config.text import suggestion
from agile_control.errors import InputError

Target = Literal["plant", "sensors", "link", "solver", "state", "process", "recorder"]
FOR_EVER = math.inf
BOOT = -math.inf  # the start of a fault that is there from power-up
FAULTY_ROTOR = 2  # the rear right one, where the value is not a rotor's number
# The rotor that each output drives and reads.
WIRINGS = {1: [1, 0, 2, 3], 2: [1, 2, 3, 0], 3: [2, 3, 0, 1]}


class FaultKind(NamedTuple):
    """One row of the catalogue. A kind with no `unit` takes no value."""

    target: Target
    description: str
    value: float = 0.0
    unit: str = ""
    least: float = -1e6
    most: float = 1e6
    length: float = FOR_EVER  # s, unless the user gives one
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


_plant, _sensors, _link, _solver, _state, _process, _recorder = (
    partial(FaultKind, target) for target in get_args(Target)
)
CATALOGUE = {
    "force": _plant("A push along world x.", 5, "N", length=5),
    "moment": _plant("A torque about both body x and y.", 0.1, "N m", length=5),
    "battery-low": _plant("The battery's charge drops.", 0.03, "share of the capacity", 0, 1),
    "knock": _plant("A blow spins it about body x.", 15, "rad/s", -100, 100, length=0.01),
    "payload-drop": _plant("It loses mass.", 0.2, "share of the mass", 0, 0.8),
    "inertia": _plant("The inertia is not the file's.", 2, "factor", 0.2, 10, built_in=True),
    "command-delay": _plant("Commands come later.", 0.02, "s", 0, 0.5),
    "motor-dead": _plant("A motor stands still.", 3, "rotor", 1, 4),
    "motor-weak": _plant("Motor 3 turns too slowly.", 0.5, "share of its command", 0, 1),
    "propeller-damaged": _plant("Rotor 3 loses thrust, over a second.", 0.23, "share left", 0, 1),
    "propeller-lost": _plant("A propeller flies off.", 3, "rotor", 1, 4),
    "propeller-reversed": _plant("A rotor blows upwards.", 3, "rotor", 1, 4, built_in=True),
    "spin-reversed": _plant("All rotors turn the other way, and still lift.", built_in=True),
    "motors-swapped": _plant(
        "Outputs are mixed up.", 1, "1 front pair, 2 all by one, 3 diagonals", 1, 3, built_in=True
    ),
    "net": _plant("A soft net holds it where it is."),
    "tether": _plant("A line ties it to where it is.", 0.6, "m", 0.01, 100),
    "table": _plant("It starts on a table 1 m wide.", 1, "m", 0.3, 10, built_in=True),
    "slope": _plant("It starts on a ramp 1 m long, up x.", 10, "deg", -30, 30, built_in=True),
    "state-nan": _state("The estimate's position is NaN."),
    "state-nan-velocity": _state("The estimate's velocity is NaN."),
    "solver-nan": _solver("The NMPC's solutions are NaN.", length=0.5),
    "solver-overrun": _solver("The NMPC misses a deadline.", length=0.01),
    "controller-kill": _process("The controller is killed; restarted after LENGTH."),
    "estimator-kill": _process("The estimator is killed; restarted after LENGTH."),
    "inner-loop-kill": _process("The inner loop is killed; restarted after LENGTH."),
    "recorder-stall": _process("The recorder's process is frozen.", length=4),
    "port-unplug": _process("The serial device disappears.", length=0.3),
    "clock-step": _process("The wall clock steps.", -3600, "s"),
    "disk-full": _recorder("The disk takes nothing of the bag."),
    "recorder-slow": _recorder("Writing the bag stalls."),
    "mocap-dropout": _sensors("No poses arrive.", length=0.3),
    "mocap-zero": _sensors("Poses are all zeros.", length=0.1),
    "mocap-nan": _sensors("Poses are NaN.", length=0.1),
    "mocap-flip": _sensors("Poses are turned by 180 degrees.", length=0.02),
    "mocap-jump": _sensors("Poses are displaced.", 1, "m", length=0.1),
    "mocap-freeze": _sensors("One pose is sent again with new stamps.", length=0.2),
    "mocap-burst": _sensors("Poses come in bursts.", 0.03, "s", 0, 1),
    "mocap-repeat": _sensors("Each pose comes twice."),
    "mocap-reorder": _sensors("Every other pose is overtaken by the next."),
    "mocap-sign": _sensors("Quaternions take either sign."),
    "mocap-unstamped": _sensors("Poses have no stamp."),
    "mocap-clock": _sensors("The mocap's clock is set ahead.", 3600, "s", -2e9, 2e9),
    "mocap-late": _sensors("Poses are late, and stamped on arrival.", 0.2, "s", 0, 5),
    "mocap-backlog": _sensors("Poses are late, and stamped at capture.", 0.7, "s", 0, 5),
    "mocap-wrong-body": _sensors("Poses are of a body parked near the start.", 1.4, "m", 0, 100),
    "mocap-moving-body": _sensors("Poses are of a body that circles the start.", 1, "m/s", 0, 10),
    "mocap-y-up": _sensors("The mocap's world is y-up.", built_in=True),
    "mocap-y-up-body": _sensors("The mocap's world and rigid body are both y-up.", built_in=True),
    "mocap-millimetres": _sensors("The mocap sends millimetres.", built_in=True),
    "mocap-turned": _sensors("The rigid body is yawed.", 180, "deg", -360, 360, built_in=True),
    "mocap-inverse": _sensors("Attitudes are from world to body.", built_in=True),
    "mocap-mirrored": _sensors("Positions are left-handed: y is negated.", built_in=True),
    "imu-upside-down": _sensors("The IMU is upside down.", built_in=True),
    "imu-turned": _sensors("The IMU is yawed.", 90, "deg", -360, 360, built_in=True),
    "accel-scale": _sensors("The accelerometer's gain is wrong.", 0.5, "factor", built_in=True),
    "gyro-scale": _sensors("The gyro's gain is wrong.", 0.5, "factor", built_in=True),
    "rotor-scale": _sensors("Speed readings are on a wrong scale.", 7, "factor", built_in=True),
    "accel-stuck": _sensors("The accelerometer keeps one value."),
    "gyro-stuck": _sensors("The gyro keeps one value."),
    "rotor-stuck": _sensors("A speed reading keeps one value.", 1, "rotor", 1, 4),
    "propeller-unbalanced": _sensors("Rotor 3 shakes the IMU.", 15, "m/s^2 in a hover", 0, 200),
    "imu-nan": _sensors("IMU samples are NaN.", length=0.02),
    "imu-clip": _sensors("The accelerometer clips.", 19.6, "m/s^2", 15, 1000, length=1),
    "gyro-clip": _sensors("The gyro clips.", 4.36, "rad/s", 2.1, 1000, length=1),
    "imu-repeat": _sensors("IMU samples repeat one stamp.", length=0.02),
    "imu-wrap": _sensors("The IMU's clock wraps to zero."),
    "rotor-dropout": _sensors("A speed reading is missing.", 1, "rotor", 1, 4, length=1),
    "link-noise": _link("Junk, split frames, bursts and loss.", 0.02, "loss", 0, 1),
    "link-wrap": _link("The board's microsecond stamps jump, then wrap."),
    "link-loss": _link("No bytes pass either way."),
    "radio-takeover": _link("The safety pilot takes over, for LENGTH."),
    "radio-kill": _link("The safety pilot kills the motors."),
    "radio-off": _link("The safety pilot's radio is off or out of range."),
}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORM = re.compile(rf"([\w-]+)@(boot|{_NUMBER})(?:\+({_NUMBER}))?(?::({_NUMBER}))?")


def parse_fault(text: str) -> Fault:
    """Read `NAME@START[+LENGTH][:VALUE]`."""
    try:
        return _parsed(text.strip())
    except ValueError as error:
        raise InputError(f"--fault {text}: {error}") from None


def _parsed(text: str) -> Fault:
    name = text.partition("@")[0]
    if (kind := CATALOGUE.get(name)) is None:
        hint, names = suggestion(name, CATALOGUE) or ".", ", ".join(sorted(CATALOGUE))
        raise ValueError(f"there is no fault {name!r}{hint} The faults are {names}.")
    if not (match := _FORM.fullmatch(text)):
        raise ValueError(
            "write NAME@START[+LENGTH][:VALUE] with times in seconds from the start of tracking,"
            f" such as {name}@2+0.5, or {name}@boot"
        )
    _, start, length, value = match.groups()
    begins = BOOT if start == "boot" else float(start)
    fault = Fault(name, begins, float(length or kind.length), float(value or kind.value))
    if value and not kind.unit:
        raise ValueError(f"{name} takes no value")
    if not (start == "boot" or 0 <= begins < math.inf) or fault.length <= 0:
        raise ValueError("START must be 0 or more, and LENGTH more than 0")
    if begins == BOOT and kind.target == "process":
        raise ValueError(f"give {name} a START in seconds")
    if not kind.least <= fault.value <= kind.most:
        raise ValueError(f"VALUE ({kind.unit}) must be from {kind.least:g} to {kind.most:g}")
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
