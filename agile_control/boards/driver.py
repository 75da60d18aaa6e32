"""What every driver offers, and the last check of a command before it becomes bytes."""

import math
import pkgutil
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors

STOPPED = (0.0, 0.0, 0.0, 0.0)


@dataclass(slots=True)
class Counters:
    """The health of the link since the driver started."""

    samples: int = 0
    samples_lost: int = 0
    damaged_frames: int = 0  # junk, and frames that failed their checksum
    commands: int = 0
    commands_lost: int = 0  # as the board counts them
    bad_commands: int = 0  # not finite or out of range, and so kept off the wire
    clock_steps: int = 0  # the board restarted, or its stamps jumped
    reconnects: int = 0
    round_trip: float = math.nan  # s, the latest; NaN if unknown


@dataclass(frozen=True)
class Objection:
    """Something that is wrong with the board's own set-up."""

    detail: str
    fix: str
    refuses: bool = True  # the motors will not turn; otherwise it is advice
    lines: tuple[str, ...] = ()  # of a `SettingsFile`, that put it right

    def __str__(self) -> str:
        return f"{self.detail}: {self.fix}"


@dataclass(frozen=True)
class SettingsFile:
    """The kind of file that a board's own tool loads."""

    name: str
    how: str  # to load it
    head: tuple[str, ...] = ()
    tail: tuple[str, ...] = ()

    def text(self, objections: list[Objection]) -> str:
        """The file that answers these objections; empty if none can be answered so."""
        lines = dict.fromkeys(line for objection in objections for line in objection.lines)
        return "\n".join((*self.head, *lines, *self.tail, "")) if lines else ""


class Driver(ABC):
    """The computer's side of a protocol. It does no I/O and reads no clock.

    It passes on an armed command only after a disarmed one. So a driver that starts, reconnects
    or gives up in the middle of a flight leaves the motors stopped.
    """

    bytes_per_sample: int  # from the board, which is the busier direction
    slow_fix = ""  # the board's own setting to change, if it answers too few requests
    settings_file: SettingsFile | None = None

    def __init__(self, config: Config, armed: bool) -> None:
        self.counters = Counters()
        self.board_problem = ""
        self.identity = ""  # the firmware and sensors, where the board tells
        self.objections: list[Objection] = []
        self.next_poll = math.inf  # s, when `poll` next has something to send
        self._period = 1 / config.sample_rate
        self._watchdog = config.link.watchdog
        self._refusal = self._own_refusal = config.link.arming_problem
        self._nanoseconds = -1  # the last sample's stamp
        self._may_arm = armed
        self._good_values: tuple[float, ...] = STOPPED
        self._bad_run = 0
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        self._speed_max = config.vehicle.speed_max
        # So far below the limit that rounding to the wire's 32 bits cannot cross it.
        self._ceiling = self._speed_max * (1 - 1e-7)

    @property
    def problem(self) -> str:
        """Why the motors would not follow an armed command; empty if they would."""
        return self._refusal or self.board_problem

    @property
    def is_ready(self) -> bool:
        """Whether the board has answered all that it is asked before a flight."""
        return True

    def figures(self) -> dict[str, float]:
        """The values for `/diagnostics`."""
        return asdict(self.counters)

    def turnaround(self, latency: float) -> float:
        """From a sample until the board has its command [s], given the computer's `latency`."""
        return latency

    @abstractmethod
    def receive(self, data: bytes, now: float) -> list[Sensors]:
        """The samples that these bytes complete. `now` [s] is any steady clock."""

    def poll(self, now: float) -> bytes:
        """What is due on the wire by now, besides commands."""
        return b""

    def encode(self, command: RotorCommand) -> bytes:
        """The bytes for a command, with nothing in them that the motors should not get."""
        self.counters.commands += 1
        return self._encode(command.stamp, self._safe_values(command))

    def stop(self) -> bytes:
        """The bytes that stop the motors. They stay stopped until the flight is disarmed."""
        self._may_arm = False
        return self._encode(self._nanoseconds / 1e9, None)

    @abstractmethod
    def _encode(self, stamp: float, values: tuple[float, ...] | None) -> bytes:
        """The bytes for a command's checked `_values`, or for disarming if there are none."""

    def _values(self, command: RotorCommand) -> tuple[float, ...]:
        """The four numbers that the board takes of a command: here, rotor speeds [rad/s]."""
        return tuple(command.speeds.tolist())

    def _limited(self, values: tuple[float, ...]) -> tuple[float, ...]:
        (a, b, c, d), top = values, self._ceiling
        if not (0 <= a <= top and 0 <= b <= top and 0 <= c <= top and 0 <= d <= top):
            self.counters.bad_commands += min(values) < 0 or max(values) > self._speed_max * 1.001
            return tuple(min(max(speed, 0.0), self._ceiling) for speed in values)
        return values

    def _object(self, objections: list[Objection]) -> None:
        """Take a new judgement of the board's set-up."""
        self.objections = objections
        refusals = (str(objection) for objection in objections if objection.refuses)
        self._refusal = self._own_refusal or next(refusals, "")

    def _safe_values(self, command: RotorCommand) -> tuple[float, ...] | None:
        if not command.armed:
            self._may_arm, self._good_values, self._bad_run = True, STOPPED, 0
            return None
        if not self._may_arm or self._refusal:
            return None
        values = self._values(command)
        if not math.isfinite(sum(values)):
            # Holding bridges a glitch. A lasting one is no better than a lost link.
            self.counters.bad_commands += 1
            self._bad_run += 1
            self._may_arm = self._bad_run * self._period <= self._watchdog
            return self._good_values if self._may_arm else None
        self._good_values, self._bad_run = self._limited(values), 0
        return self._good_values


def make_driver(config: Config, *, armed: bool = False, host_time: bool = False) -> Driver:
    """The driver of `link.protocol`.

    `armed` is for a simulated start in mid-air. With `host_time`, stamps follow the caller's
    clock instead of the board's; those of a board with no clock always do.
    """
    driver: Driver = pkgutil.resolve_name(config.link.board.driver)(config, armed, host_time)
    return driver


def make_sensors(nanoseconds: int, readings: tuple[float, ...], armed: bool) -> Sensors:
    """A sample from accelerometer (3), gyro (3), rotor speeds (4) and voltage, in SI units."""
    values = np.array(readings)
    return Sensors(nanoseconds / 1e9, values[:3], values[3:6], values[6:10], readings[10], armed)
