"""The driver that flies stock Betaflight by its sticks, through MSP override."""

import math
import struct
from collections.abc import Sequence

from agile_control.boards.betaflight import msp, sensors, settings
from agile_control.boards.betaflight.session import SLOW_FIX, MspSession
from agile_control.boards.betaflight.settings import ARM, OVERRIDE, QUESTIONS, Setup
from agile_control.boards.objections import Objection
from agile_control.boards.rate_driver import NO_RATES, NO_SPEEDS, RateDriver
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

# Modes in which the sticks do not mean throttle and rates.
_CONFLICTS = {
    1: "ANGLE",
    2: "HORIZON",
    3: "ALTHOLD",
    5: "MAG",
    6: "HEADFREE",
    11: "POS HOLD",
    27: "FAILSAFE",
    30: "FPV ANGLE MIX",
    35: "FLIP OVER AFTER CRASH",
    46: "GPS RESCUE",
    47: "ACRO TRAINER",
    49: "LAUNCH CONTROL",
    55: "CHIRP",
    56: "AUTOPILOT",
}
# The first 32 modes, the PID profile, the rate profile, and how many bytes of modes follow.
_STATUS = struct.Struct("<6x4sB3xBB")
_NO_RADIO, _BARRED_BY_MSP = 1 << 2, 1 << 16  # among the reasons that Betaflight will not arm
_ALLOW_ARMING = msp.frame(msp.REQUEST, msp.SET_ARMING_DISABLED, b"\0")
_REPEAT = 0.02  # s between two requests to bar or allow arming
_TRIAL_TIME = 0.1  # s; several frames of the slowest radio
_TRIAL_RATES = (1620, 1570, 1400)  # us; far from any stick command
_TRIAL_THROTTLE = 60  # us over `min_check`, at which Betaflight will not arm
_TRIAL_TOLERANCE = 15  # us
_UNTRIED = Objection(
    "the sticks were not tried", "switch MSP OVERRIDE on while Betaflight is disarmed", False
)
_DISTORTED = settings.enter("Betaflight does not take the sticks as sent", "rxrange reset")


class BetaflightRatesDriver(RateDriver):
    """The pilot arms Betaflight. Sticks go out only in flight; 300 ms later the radio's count."""

    slow_fix, settings_file = SLOW_FIX, settings.SETTINGS_FILE
    _imu: sensors.Imu  # once there are `_answers`

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed, host_time)
        self._keys = keys = config.link.betaflight
        parts = [msp.RAW_IMU, msp.ANALOG, msp.STATUS_EX] + [msp.MOTOR_TELEMETRY] * keys.rotor_speeds
        self.bytes_per_sample = 84 + (1 + msp.MOTORS.size) * keys.rotor_speeds
        self._session = MspSession(self._period, self.counters, parts, (*QUESTIONS, msp.RC))
        self._answers: sensors.Answers = {}
        self._faults: list[Objection] = []  # of those
        self._setup: Setup | None = None
        self._freezes = [sensors.FrozenSpeed(config) for _ in range(4)]
        self._status = self._last_status = (0, (0, 0), True)  # modes, profiles, a radio is heard
        self._has_status = self._is_overridden = self._is_barred = self._is_killed = False
        self._next_repeat, self._trial = -math.inf, [_UNTRIED]
        self._trial_end: float | None = None  # s

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        replies, samples = self._session.receive(data, now), []
        if self._session.has_news and self._session.is_complete:
            self._session.has_news = False
            self._read_answers()
        for nanoseconds, parts in replies:
            imu, battery, status, motors = (*parts, b"", b"", b"", b"")[:4]
            is_whole = len(imu) == msp.IMU.size and len(battery) >= msp.BATTERY.size
            if self._answers and is_whole and len(status) >= _STATUS.size:
                self._voltage = sensors.voltage(battery)
                self._read_status(status)
                readings = self._imu.readings(imu)
                samples.append(self._take(nanoseconds, readings, self._speeds(motors)))
        return samples

    def _poll(self, now: float) -> bytes:
        self._session.only_question = msp.RC if self._board_armed else None
        data, self.next_poll = self._session.poll(now), self._session.next_poll
        if data is None:
            return b""
        if now >= self._next_repeat and (self._is_cutting or self._is_barred):
            self._next_repeat = now + _REPEAT
            # Once it is allowed again, the pilot must still switch ARM off and on.
            data += self._fly(0.0, NO_RATES) + self._cut() if self._is_cutting else _ALLOW_ARMING
        return self._try_sticks(now) + data

    def _fly(self, throttle: float, rates: Sequence[float]) -> bytes:
        setup = self._setup
        return setup.frame(setup.sticks(throttle, rates)) if setup and self._board_armed else b""

    def _cut(self) -> bytes:
        return msp.frame(msp.REQUEST, msp.SET_ARMING_DISABLED, b"\1")

    def _read_answers(self) -> None:
        answers = {question: self._session.answers[question] for question in QUESTIONS}
        if answers != self._answers:
            self._imu = sensors.Imu(self._keys, answers)
            self._answers, self._has_status, self.identity = answers, False, self._imu.identity
            try:
                self._setup = Setup(answers)
                self._faults = [*self._setup.objections(self._config), *self._imu.objections]
            except Objection as objection:
                self._setup, self._faults = None, [objection]
        if self._setup:
            self._pilot_throttle = self._setup.throttle(self._session.answers[msp.RC])
            self._set_up(self._faults + self._trial, self._setup.idle, 0.0)
        else:
            self._set_up(self._faults, 0.0, 0.0)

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
            self.is_ready = False
            for question in QUESTIONS:
                self._session.answers.pop(question, None)
        self._status, self._has_status = status, True
        modes = self._setup.modes if self._setup else [ARM]
        self._take_modes({mode for bit, mode in enumerate(modes) if bits >> bit & 1}, has_radio)

    def _take_modes(self, modes: set[int], has_radio: bool) -> None:
        armed, self._is_overridden = ARM in modes, OVERRIDE in modes
        if armed != self._board_armed:
            self._is_killed = not armed and self._now >= self._cut_until
            self._board_armed, self._cut_until = armed, -math.inf
        handed_over = RADIO_STACK if armed and self._is_overridden else RADIO_PILOT
        self._switches = RADIO_KILL if self._is_killed else handed_over
        conflicts = [name for mode, name in _CONFLICTS.items() if mode in modes]
        self._hindrance = "" if has_radio else "Betaflight hears no radio"
        if has_radio and conflicts and self._is_overridden:
            self._hindrance = f"Betaflight's mode {conflicts[0]} is on beside MSP OVERRIDE"

    def _try_sticks(self, now: float) -> bytes:
        """Send sticks to the disarmed board and read them back. No request tells `rxrange`."""
        setup, session = self._setup, self._session
        is_hindered = self._board_armed or self._hindrance or self._refusal or not self.is_ready
        if is_hindered or not (setup and self._is_overridden and self._trial == [_UNTRIED]):
            self._trial_end = None
            return b""
        sticks = [*_TRIAL_RATES, setup.least_throttle + _TRIAL_THROTTLE]
        if self._trial_end is None:
            self._trial_end = now + _TRIAL_TIME
        elif self._trial_end == math.inf and msp.RC in session.answers:
            pairs = zip(settings.sticks_in(session.answers[msp.RC]), sticks, strict=True)
            is_true = all(abs(taken - sent) <= _TRIAL_TOLERANCE for taken, sent in pairs)
            self._trial, session.has_news = [] if is_true else [_DISTORTED], True
        elif now >= self._trial_end and not session.open_question:
            self._trial_end = math.inf
            session.answers.pop(msp.RC, None)
        return setup.frame(sticks)

    def _speeds(self, telemetry: bytes) -> Sequence[float]:
        if len(telemetry) != msp.MOTORS.size:
            return NO_SPEEDS
        speeds = sensors.rotor_speeds(telemetry, self._keys.motor_order)
        throttle = self._throttle if self._is_flying else 0.0
        return [
            math.nan if freeze.is_frozen(speed, throttle) or (throttle and not speed) else speed
            for freeze, speed in zip(self._freezes, speeds, strict=True)
        ]
