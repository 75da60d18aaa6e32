"""ArduCopter with a radio, set up as docs/boards.md says."""

import math
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.ardupilot import ANGLE_GAINS, HELD_ERROR, LEAST_TORQUE, NEEDS
from agile_control.boards.mavlink.ardupilot_attitude import AXES, correction
from agile_control.boards.mavlink.twin import (
    HAND_OVER_TIME,
    KILL_CHANNEL,
    TUNE,
    Firmware,
    MavlinkDevice,
)
from agile_control.boards.twin.rate_board import SetPoint, gains
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.config.schema import Config

STABILIZE, _ALT_HOLD, _LAND, _GUIDED = 0, 2, 9, 20
_TUNE = TUNE._replace(
    integral=(1.0, 1.0, 0.1),
    feed_forward=TUNE.derivative,  # it differentiates the error, not the gyro
    set_point_lag=0.004,
    gyro_lag=0.003,
    accel_lag=0.003,
    idle=0.1,
    linearisation=0.65,
)
_REACTION = 1.0  # s from the computer's failure until the pilot moves the mode switch
_DEBOUNCE = 0.2  # s for which a switch must stand before it counts
_GIVES_UP = math.radians(30)  # of attitude error; at twice this, only the error is followed
_CLIMB_GAIN, _LANDING_SPEED = 0.5, 0.5  # hover throttles for each m/s; m/s


def lab_parameters(config: Config) -> dict[str, float]:
    """Those of a vehicle that is set up and tuned."""
    parameters: dict[str, float] = {
        **{name: need.value for name, need in NEEDS.items()},
        "GUID_OPTIONS": 8,
        "FS_OPTIONS": 16,
        "FLTMODE_CH": 5,
        "MOT_PWM_MIN": 1000,
        "MOT_THST_EXPO": _TUNE.linearisation,
        "MOT_SPIN_MIN": _TUNE.idle,
        **{f"ATC_ACCEL_{axis}_MAX": 0 for axis in "RPY"},
        "ACRO_RP_RATE_TC": 0,
        **{f"FLTMODE{slot}": mode for slot, mode in enumerate((0, 0, 2, 2, 20, 20), 1)},
        **{f"RC{channel}_OPTION": 31 * (channel == KILL_CHANNEL) for channel in range(5, 17)},
        **{f"SERVO{output}_FUNCTION": (32 + output) * (output < 5) for output in range(1, 17)},
    }
    for axis, values in zip(AXES, gains(config, _TUNE), strict=True):
        # Its mixer gives each motor half of what the rate loop asks for.
        parameters |= {f"ATC_RAT_{axis}_{term}": 2 * values[n] for n, term in enumerate("PID")}
        parameters[f"ATC_ANG_{axis}_P"] = 4.5
    for axis in AXES[:2]:  # a small vehicle's owner stiffens it until the driver is content
        needed, rate = 1.01 * LEAST_TORQUE / HELD_ERROR, parameters[f"ATC_RAT_{axis}_P"]
        parameters[f"ATC_ANG_{axis}_P"] = angle = min(max(needed / rate, 8.0), ANGLE_GAINS[-1])
        parameters[f"ATC_RAT_{axis}_P"] = max(rate, needed / angle)
    return parameters


class ModeSwitch:
    """Where the pilot holds it. The sticks are dead in Guided, even after the computer fails."""

    def __init__(self, pilot: SafetyPilot, hands_over: float = math.inf) -> None:
        self.heard = math.inf  # s, when the computer last spoke
        self._pilot, self._hands_over, self._has_stepped_in = pilot, hands_over, False

    def is_manual(self, now: float, mode: int, is_armed: bool) -> bool:
        """Whether it is at Stabilize. Once they have had to step in, it stays there."""
        self._hands_over = min(self._hands_over, self.heard + HAND_OVER_TIME)
        self._has_stepped_in |= now - self.heard > _REACTION or mode == _ALT_HOLD
        self._has_stepped_in &= is_armed and not self._pilot.takes_over
        return self._pilot.takes_over or self._has_stepped_in or now < self._hands_over


class _Debounced:
    """A switch as the firmware takes it."""

    def __init__(self, is_on: bool) -> None:
        self.is_on, self._agreed = is_on, -math.inf

    def flips(self, position: bool, now: float) -> bool:
        """Whether it now takes a new position."""
        flips = position != self.is_on and now >= self._agreed + _DEBOUNCE
        if flips or position == self.is_on:
            self.is_on, self._agreed = position, now
        return flips


class Twin(MavlinkDevice):
    """Its switches, failsafes, attitude loop and messages."""

    def __init__(self, config: Config, armed: bool) -> None:
        firmware = Firmware(
            mav.MAV_AUTOPILOT_ARDUPILOTMEGA,
            _TUNE,
            lab_parameters(config),
            "GUID_TIMEOUT",
            offboard=_GUIDED,
            manual=STABILIZE,
            mode_shift=0,
            arming_delay=2.0,
        )
        super().__init__(config, armed, firmware)
        self._switch = ModeSwitch(self._pilot, -math.inf if armed else math.inf)
        self._manual, self._stop = _Debounced(not armed), _Debounced(False)
        self._shaped, self._error = [0.0] * 3, [0.0] * 3  # rad/s and rad
        self._motors_run = armed

    def receive(self, data: bytes, now: float) -> bytes:
        if data:
            self._switch.heard = now
        return super().receive(data, now)

    def _set_point(self, now: float) -> SetPoint | None:
        pilot, is_streaming = self._pilot, self._is_streaming(now)
        is_manual = self._switch.is_manual(now, self._mode, self._is_armed)
        if pilot.radio_is_off:
            self._mode = _LAND if self._is_armed else self._mode
        else:
            self._stop.flips(pilot.kills, now)
            if self._manual.flips(is_manual, now):
                self._mode = STABILIZE if self._manual.is_on else _GUIDED
        self._is_armed &= not (pilot.has_landed or (self._mode == _LAND and pilot.sees_it_standing))
        has_waited = now >= self._armed_at + self._firmware.arming_delay
        self._motors_run = self._is_armed and has_waited and not self._stop.is_on
        if self._motors_run and self._mode == _GUIDED and is_streaming:
            pilot.rest()
            return self._target[0], self._through_attitude_loop(self._target[1])
        self._shaped, self._error = list(self._gyro), [0.0] * 3
        if not self._motors_run:
            return None
        return self._level() if self._mode in (_GUIDED, _LAND) else pilot.fly()

    def _through_attitude_loop(self, rates: Sequence[float]) -> list[float]:
        """It integrates our rates into an attitude, and adds its error from that to them."""
        parameters, period, error, gyro = self.parameters, self._period, self._error, self._gyro
        turn = [error[n - 2] * gyro[n - 1] - error[n - 1] * gyro[n - 2] for n in range(3)]
        for axis, letter in enumerate("RPY"):
            limit = math.radians(parameters.get(f"ATC_ACCEL_{letter}_MAX", 0) / 100) or math.inf
            change = rates[axis] - self._shaped[axis]
            self._shaped[axis] += min(max(change, -limit * period), limit * period)
            error[axis] += (self._shaped[axis] - gyro[axis] + turn[axis]) * period
            error[axis] *= not self._pilot.sees_it_standing
        share = min(max(2 - math.hypot(*error[:2]) / _GIVES_UP, 0.0), 1.0)
        return [
            share * rate + correction(error[axis], axis, parameters)
            for axis, rate in enumerate(self._shaped)
        ]

    def _level(self) -> SetPoint:
        """On its own it holds its height or lands, and does not brake."""
        pilot, gain = self._pilot, self.parameters["ATC_ANG_RLL_P"]
        w, x, y, z = pilot.truth.attitude.tolist()
        climb = -_LANDING_SPEED * (self._mode == _LAND) - pilot.truth.velocity[2]
        throttle = pilot.hover_throttle * (1 + _CLIMB_GAIN * climb) * (not pilot.sees_it_standing)
        rates = (-2 * gain * (w * x + y * z), -2 * gain * (w * y - x * z), 0.0)
        return min(max(throttle, 0.0), 1.0), rates

    def _message(self, number: int) -> bytes:
        if number == mav.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW:
            pulses = [1000 + self._motors_run * (100 + round(850 * self._throttle))] * 4 + [0] * 4
            return self._codec.pack(mav.mavlink_map[number](self._stamp % (1 << 32), 0, *pulses))
        milliseconds = self._stamp // 1000 % (1 << 32)
        # Only the turn from the one to the other is simulated.
        if number == mav.MAVLINK_MSG_ID_ATTITUDE_QUATERNION:
            return self._codec.pack(mav.mavlink_map[number](milliseconds, 1, 0, 0, 0, 0, 0, 0))
        if number == mav.MAVLINK_MSG_ID_ATTITUDE_TARGET:
            x, y, z = (math.tan(angle / 2) for angle in self._error)
            turn = [part / math.hypot(1, x, y, z) for part in (1, x, -y, -z)]
            return self._codec.pack(mav.mavlink_map[number](milliseconds, 0, turn, 0, 0, 0, 0))
        if number != mav.MAVLINK_MSG_ID_RAW_IMU:
            return super()._message(number)
        (a, b, c), (p, q, r) = self._accel, self._gyro
        values = (a / 9.80665, -b / 9.80665, -c / 9.80665, p, -q, -r)
        counts = ((round(1000 * value) + 32768) % 65536 - 32768 for value in values)
        return self._codec.pack(mav.mavlink_map[number](self._stamp, *counts, 200, 0, 400))
