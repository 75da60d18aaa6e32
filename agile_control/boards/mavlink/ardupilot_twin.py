"""ArduCopter with a radio, set up as docs/boards.md says."""

import math
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink import twin
from agile_control.boards.mavlink.ardupilot import ANGLE_GAINS, HELD_ERROR, LEAST_TORQUE, NEEDS
from agile_control.boards.mavlink.ardupilot_attitude import AXES, correction
from agile_control.boards.mavlink.twin import HAND_OVER_TIME, KILL_CHANNEL
from agile_control.boards.twin.rate_board import SetPoint, Tune
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.config.schema import Config

STABILIZE, _ALT_HOLD, _LAND, _GUIDED = 0, 2, 9, 20
_TUNE = Tune(
    integral=(1.0, 1.0, 0.1),
    feed_forward=Tune().derivative,  # it differentiates the error, not the gyro
    set_point_lag=0.004,
    imu_lag=0.003,
    idle=0.1,
    linearisation=0.65,
)
_REACTION = 1.0  # s from the computer's failure until the pilot moves the mode switch
_ARMING_DELAY = 2.0  # s until the motors start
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
    for axis, values in zip(AXES, _TUNE.gains(config), strict=True):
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


class Twin(twin.MavlinkDevice):
    """Its switches, failsafes, attitude loop and messages."""

    autopilot, offboard, manual, tune = mav.MAV_AUTOPILOT_ARDUPILOTMEGA, _GUIDED, STABILIZE, _TUNE

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed, lab_parameters(config))
        self._switch = ModeSwitch(self.pilot, -math.inf if armed else math.inf)
        self._manual, self._stop = _Debounced(not armed), _Debounced(False)
        self._motors_run, self._error = armed, [0.0] * 3  # rad, of its attitude loop

    def receive(self, data: bytes, now: float) -> bytes:
        if data:
            self._switch.heard = now
        return super().receive(data, now)

    def _set_point(self, now: float) -> SetPoint | None:
        pilot, is_streaming = self.pilot, self._is_streaming(now, "GUID_TIMEOUT")
        is_manual = self._switch.is_manual(now, self._mode, self._is_armed)
        if pilot.radio_is_off:
            self._mode = _LAND if self._is_armed else self._mode
        else:
            self._stop.flips(pilot.kills, now)
            if self._manual.flips(is_manual, now):
                self._mode = STABILIZE if self._manual.is_on else _GUIDED
        self._is_armed &= not (pilot.has_landed or (self._mode == _LAND and pilot.sees_it_standing))
        has_waited = now >= self._armed_at + _ARMING_DELAY
        self._motors_run = self._is_armed and has_waited and not self._stop.is_on
        if self._motors_run and self._mode == _GUIDED and is_streaming:
            pilot.rest()
            return self._target[0], self._through_attitude_loop(self._target[1])
        self._error = [0.0] * 3
        if not self._motors_run:
            return None
        return self._level() if self._mode in (_GUIDED, _LAND) else pilot.fly()

    def _through_attitude_loop(self, rates: Sequence[float]) -> list[float]:
        """It integrates our rates into an attitude, and adds its error from that to them."""
        error, gyro, is_free = self._error, self._gyro, not self.pilot.sees_it_standing
        turn = [error[n - 2] * gyro[n - 1] - error[n - 1] * gyro[n - 2] for n in range(3)]
        for n in range(3):
            error[n] = (error[n] + (rates[n] - gyro[n] + turn[n]) * self._period) * is_free
        share = min(max(2 - math.hypot(*error[:2]) / _GIVES_UP, 0.0), 1.0)
        return [share * rates[n] + correction(error[n], n, self.parameters) for n in range(3)]

    def _level(self) -> SetPoint:
        """On its own it holds its height or lands, and does not brake."""
        pilot, gain = self.pilot, self.parameters["ATC_ANG_RLL_P"]
        w, x, y, z = pilot.truth.attitude.tolist()
        climb = -_LANDING_SPEED * (self._mode == _LAND) - pilot.truth.velocity[2]
        throttle = pilot.hover_throttle * (1 + _CLIMB_GAIN * climb) * (not pilot.sees_it_standing)
        rates = (-2 * gain * (w * x + y * z), -2 * gain * (w * y - x * z), 0.0)
        return min(max(throttle, 0.0), 1.0), rates

    def _fields(self, name: str) -> twin.Fields:
        time = {"time_boot_ms": self._stamp // 1000 % (1 << 32)}
        match name:
            case "RAW_IMU":
                imu = twin.imu_fields([*(part / 9.80665 for part in self._accel), *self._gyro])
                counts = {axis: (round(1000 * imu[axis]) + 32768) % 65536 - 32768 for axis in imu}
                return counts | {"time_usec": self._stamp}
            case "SERVO_OUTPUT_RAW":
                pulse = 1000 + self._motors_run * (100 + round(850 * self._throttle))
                return {f"servo{output}_raw": pulse for output in range(1, 5)}
            case "RC_CHANNELS":
                return {f"chan{KILL_CHANNEL}_raw": 1000 + 1000 * self.pilot.kills}
            case "ATTITUDE_QUATERNION":  # only the turn from this to the target is simulated
                return time | {"q1": 1}
            case "ATTITUDE_TARGET":
                x, y, z = (math.tan(angle / 2) for angle in self._error)
                w = 1 / math.hypot(1, x, y, z)
                return time | {"q": (w, w * x, -w * y, -w * z)}
        return super()._fields(name)
