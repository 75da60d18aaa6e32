"""The driver that flies stock Betaflight by its sticks, through MSP override."""

import math
import struct
from collections.abc import Sequence

from agile_control.boards.betaflight import msp, sensors, settings
from agile_control.boards.betaflight.sensors import FrozenSpeed, Imu
from agile_control.boards.betaflight.session import SLOW_FIX, MspSession
from agile_control.boards.betaflight.settings import (
    ARM,
    CONFLICTS,
    OVERRIDE,
    Setup,
    UnreadableSetup,
)
from agile_control.boards.driver import Objection
from agile_control.boards.rate_driver import NO_RATES, NO_SPEEDS, RateDriver
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

_QUESTIONS = settings.QUESTIONS | {"sticks": msp.frame(msp.REQUEST, msp.RC)}
_SAMPLE_CODES = bytes((msp.RAW_IMU, msp.ANALOG, msp.STATUS_EX))
# The first 32 modes, the PID profile, the rate profile, and how many bytes of modes follow.
_STATUS = struct.Struct("<6x4sB3xBB")
_NO_RADIO, _BARRED_BY_MSP = 1 << 2, 1 << 16  # among the reasons that Betaflight will not arm
_BAR_ARMING, _ALLOW_ARMING = (
    msp.frame(msp.REQUEST, msp.SET_ARMING_DISABLED, flag) for flag in (b"\1", b"\0")
)
_REPEAT = 0.02  # s between two of either
_TRIAL_TIME = 0.1  # s; several frames of the slowest radio
_TRIAL_RATES = (1620, 1570, 1400)  # us; far from any stick command
_TRIAL_THROTTLE = 60  # us over `min_check`, at which Betaflight will not arm
_TRIAL_TOLERANCE = 15  # us
_UNTRIED = Objection(
    "the sticks were not tried", "switch MSP OVERRIDE on while Betaflight is disarmed", False
)
_DISTORTED = Objection(
    "Betaflight does not take the sticks as sent", "`rxrange reset`", lines=("rxrange reset",)
)


class BetaflightRatesDriver(RateDriver):
    """The pilot arms Betaflight. Sticks go out only in flight; 300 ms later the radio's count."""

    slow_fix = SLOW_FIX
    settings_file = settings.SETTINGS_FILE

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed)
        self._keys = keys = config.link.betaflight
        codes = _SAMPLE_CODES + bytes((msp.MOTOR_TELEMETRY,)) * keys.rotor_speeds
        self.bytes_per_sample = 84 + (1 + msp.MOTORS.size) * keys.rotor_speeds
        self._session = MspSession(self._period, self.counters, codes, _QUESTIONS)
        self._revision = 0
        self._answers: dict[str, bytes] = {}
        self._imu: Imu | None = None
        self._setup: Setup | None = None
        self._faults: list[Objection] = []  # of the settings
        lag = config.vehicle.motor_time_constant
        self._freezes = [FrozenSpeed(self._period, lag) for _ in range(4)]
        self._status = self._last_status = (0, (0, 0), True)  # modes, profiles, a radio is heard
        self._has_status = self._is_overridden = self._is_barred = self._is_killed = False
        self._next_repeat = -math.inf
        self._trial_end: float | None = None  # s
        self._trial: list[Objection] = [_UNTRIED]

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        replies = self._session.receive(data, now)
        if self._session.revision != self._revision and self._session.is_complete:
            self._revision = self._session.revision
            self._read_answers()
        samples = []
        for nanoseconds, parts in replies:
            if self._imu and len(parts) >= 3 and _are_whole(*parts[:3]):
                self._voltage = sensors.voltage(parts[1])
                self._read_status(parts[2])
                imu = self._imu.readings(parts[0])
                samples.append(self._sample(nanoseconds, imu, self._speeds(parts[3:])))
        return samples

    def _poll(self, now: float) -> bytes:
        session = self._session
        session.only_question = "sticks" if self._board_armed else ""
        data, self.next_poll = session.poll(now), session.next_poll
        if data is None:
            return b""
        if now >= self._next_repeat and (self._is_cutting or self._is_barred):
            self._next_repeat = now + _REPEAT
            # Once it is allowed again, the pilot must still switch ARM off and on.
            data += self._fly(0.0, NO_RATES) + self._cut() if self._is_cutting else _ALLOW_ARMING
        return self._try_sticks(now) + data

    def _fly(self, throttle: float, rates: Sequence[float]) -> bytes:
        if self._setup is None or not self._board_armed:
            return b""
        return self._setup.frame(self._setup.sticks(throttle, rates))

    def _cut(self) -> bytes:
        return _BAR_ARMING

    def _read_answers(self) -> None:
        answers = {name: self._session.answers[name] for name in settings.QUESTIONS}
        if answers != self._answers:
            self._answers, self._has_status = answers, False
            self._imu = Imu(self._keys, answers)
            self.identity = self._imu.identity
            try:
                self._setup = Setup(answers)
                self._faults = [*self._setup.objections(self._config), *self._imu.objections]
            except UnreadableSetup as error:
                self._setup, self._faults = None, [error.objection]
        setup = self._setup
        if setup is None:
            self._set_up(self._faults, 0.0, 0.0)
        else:
            self._pilot_throttle = setup.throttle(self._session.answers["sticks"])
            self._set_up(self._faults + self._trial, setup.idle, 0.0)

    def _read_status(self, payload: bytes) -> None:
        first, pid_profile, rate_profile, more = _STATUS.unpack_from(payload)
        end = _STATUS.size + (more & 0xF)
        reasons = int.from_bytes(payload[end + 1 : end + 5], "little")
        self._is_barred, has_radio = bool(reasons & _BARRED_BY_MSP), not reasons & _NO_RADIO
        bits = int.from_bytes(first + payload[_STATUS.size : end], "little")
        status, last = (bits, (pid_profile, rate_profile), has_radio), self._last_status
        self._last_status = status
        # The checksum lets some damage through, so a change must come twice.
        if self._has_status and (status == self._status or status != last):
            return
        if self._has_status and status[1] != self._status[1]:
            self._is_ready = False
            self._session.forget(*settings.QUESTIONS)
        self._status, self._has_status = status, True
        modes = self._setup.modes if self._setup else [ARM]
        self._take_modes({mode for bit, mode in enumerate(modes) if bits >> bit & 1})
        if not has_radio:
            self._hindrance = "Betaflight hears no radio"

    def _take_modes(self, modes: set[int]) -> None:
        armed, self._is_overridden = ARM in modes, OVERRIDE in modes
        if armed != self._board_armed:
            self._is_killed = not armed and self._now >= self._cut_until
            self._board_armed, self._cut_until = armed, -math.inf
        handed_over = RADIO_STACK if armed and self._is_overridden else RADIO_PILOT
        self._switches = RADIO_KILL if self._is_killed else handed_over
        conflicts = [name for mode, name in CONFLICTS.items() if mode in modes]
        self._hindrance = ""
        if conflicts and self._is_overridden:
            self._hindrance = f"Betaflight's mode {conflicts[0]} is on beside MSP OVERRIDE"

    def _try_sticks(self, now: float) -> bytes:
        """Send sticks to the disarmed board and read them back. No request tells `rxrange`."""
        setup, session = self._setup, self._session
        is_possible = self._is_overridden and not self._board_armed and self._is_ready
        is_possible &= not self._hindrance
        if setup is None or self._trial != [_UNTRIED] or self._refusal or not is_possible:
            self._trial_end = None
            return b""
        sticks = [*_TRIAL_RATES, setup.least_throttle + _TRIAL_THROTTLE]
        if self._trial_end is None:
            self._trial_end = now + _TRIAL_TIME
        elif self._trial_end == math.inf and (echo := session.answers.get("sticks")) is not None:
            taken = settings.sticks_in(echo)
            error = max(abs(one - other) for one, other in zip(taken, sticks, strict=True))
            self._trial = [_DISTORTED] if error > _TRIAL_TOLERANCE else []
            self._revision = -1  # judge again
        elif now >= self._trial_end and not session.is_asking:
            self._trial_end = math.inf
            session.forget("sticks")
        return setup.frame(sticks)

    def _speeds(self, parts: list[bytes]) -> Sequence[float]:
        if not parts or len(parts[0]) != msp.MOTORS.size:
            return NO_SPEEDS
        speeds = sensors.rotor_speeds(parts[0], self._keys.motor_order)
        throttle = self._throttle if self._is_flying else 0.0
        return [
            math.nan if freeze.is_frozen(speed, throttle) or (throttle and not speed) else speed
            for freeze, speed in zip(self._freezes, speeds, strict=True)
        ]


def _are_whole(imu: bytes, battery: bytes, status: bytes) -> bool:
    return (
        len(imu) == msp.IMU.size
        and len(battery) >= msp.BATTERY.size
        and len(status) >= _STATUS.size
    )
