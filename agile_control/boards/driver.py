"""What every driver offers, and the last check of a command before it becomes bytes."""

import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from agile_control.boards.objections import Objection, SettingsFile
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors

STOPPED = (0.0, 0.0, 0.0, 0.0)
_SILENCE = 0.1  # s; beyond a USB adapter's batching
_WINDOW = 1.0  # s
_FEW_ERRORS = 3  # in a window; opening a port in the middle of a frame makes one or two
_NOISY = "the serial link is losing frames: check the cable and its ground"
_SILENT = "the link is lost: no samples come from the board, and {}"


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


class Driver(ABC):
    """The computer's side of a protocol. It does no I/O, and is told the time of a steady clock.

    It passes on an armed command only after a disarmed one. So a driver that starts, reconnects
    or gives up in the middle of a flight leaves the motors stopped.
    """

    bytes_per_sample: int  # from the board, which is the busier direction
    slow_fix = ""  # the board's own setting to change, if it answers too few requests
    _bounds: tuple[Sequence[float], Sequence[float]]  # least and most of a command's values
    settings_file: SettingsFile | None = None
    is_ready = True  # the board has answered all that it is asked before a flight
    next_poll = math.inf  # s, when `poll` next has something to send
    identity = board_problem = ""  # its firmware and sensors, and what it says is wrong

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        self.counters = Counters()
        self.objections: list[Objection] = []
        self._period, self._watchdog = 1 / config.sample_rate, config.link.watchdog
        self._config, self._host_time, self._refusal = config, host_time, config.link.arming_problem
        self._nanoseconds = -1  # the last sample's stamp
        self._may_arm, self._bad_run = armed, 0
        self._good_values: Sequence[float] = STOPPED
        self._samples_seen = self._errors_before = self._errors_at_window = 0
        self._last_seen, self._errors_counted = math.inf, -math.inf  # s
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        # So far below the limit that rounding to the wire's 32 bits cannot cross it.
        self._bounds = STOPPED, (config.vehicle.speed_max * (1 - 1e-7),) * 4

    @property
    def problem(self) -> str:
        """Why the motors would not follow an armed command; empty if they would."""
        return self._refusal or self.board_problem

    def link_problem(self, now: float) -> str:
        """Whether the link is silent or loses frames, in words. Ask ten times a second or more."""
        counters = self.counters
        if counters.samples != self._samples_seen:
            self._samples_seen, self._last_seen = counters.samples, now
        errors = counters.damaged_frames + counters.samples_lost + counters.commands_lost
        if now >= self._errors_counted + _WINDOW:
            self._errors_before, self._errors_at_window = self._errors_at_window, errors
            self._errors_counted = now
        if now - self._last_seen > _SILENCE:
            return _SILENT.format(self._config.link.board.when_lost)
        return _NOISY if errors - self._errors_before > _FEW_ERRORS else ""

    def figures(self) -> dict[str, float]:
        """The values for `/diagnostics`."""
        return asdict(self.counters)

    def turnaround(self, latency: float) -> float:
        """From a sample until the board has its command [s], given the computer's `latency`."""
        return latency

    @abstractmethod
    def receive(self, data: bytes, now: float) -> list[Sensors]:
        """The samples that these bytes complete."""

    def poll(self, now: float) -> bytes:
        """What is due on the wire by now, besides commands."""
        return b""

    def encode(self, command: RotorCommand) -> bytes:
        """The bytes for a command, with nothing in them that the motors should not get."""
        return self._encode(command.stamp, self._checked(command, command.speeds.tolist()))

    def stop(self) -> bytes:
        """The bytes that stop the motors. They stay stopped until the flight is disarmed."""
        self._may_arm = False
        return self._encode(self._nanoseconds / 1e9, None)

    @abstractmethod
    def _encode(self, stamp: float, values: Sequence[float] | None) -> bytes:
        """The bytes for checked rotor speeds [rad/s], or for disarming if there are none."""

    def _sample(self, nanoseconds: int, readings: Sequence[float], armed: bool) -> Sensors:
        """From accelerometer (3), gyro (3), rotor speeds (4) and voltage, in SI and our axes."""
        self.counters.samples += 1
        self._nanoseconds, row = nanoseconds, np.array(readings)
        return Sensors(nanoseconds / 1e9, row[:3], row[3:6], row[6:10], readings[10], armed)

    def _is_fresh(self, stamp: float) -> bool:
        return abs(self._nanoseconds / 1e9 - stamp) <= self._watchdog

    def _object(self, objections: list[Objection]) -> None:
        """Take a new judgement of the board's set-up."""
        self.objections = objections
        refusals = (str(objection) for objection in objections if objection.refuses)
        self._refusal = self._config.link.arming_problem or next(refusals, "")

    def _checked(self, command: RotorCommand, values: list[float]) -> Sequence[float] | None:
        """The four `values` that the board takes of a command, within `_bounds`; None disarms."""
        self.counters.commands += 1
        if not command.armed:
            self._may_arm, self._good_values, self._bad_run = True, STOPPED, 0
            return None
        if not self._may_arm or self._refusal:
            return None
        if not math.isfinite(sum(values)):
            # Holding bridges a glitch. A lasting one is no better than a lost link.
            self.counters.bad_commands += 1
            self._bad_run += 1
            self._may_arm = self._bad_run * self._period <= self._watchdog
            return self._good_values if self._may_arm else None
        least, most = self._bounds
        self._good_values, self._bad_run = [*map(min, map(max, values, least), most)], 0
        if self._good_values != values:
            pairs = zip(values, self._good_values, strict=True)
            self.counters.bad_commands += any(abs(raw) > 1.001 * abs(cut) for raw, cut in pairs)
        return self._good_values


def make_driver(config: Config, *, armed: bool = False, host_time: bool = False) -> Driver:
    """The driver of `link.protocol`.

    `armed` is for a simulated start in mid-air. With `host_time`, stamps follow the caller's
    clock instead of the board's; those of a board with no clock always do.
    """
    return pkgutil.resolve_name(config.link.board.driver)(config, armed, host_time)
