"""What the driver knows of ArduCopter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agile_control.boards.counts import STANDARD_GRAVITY, Counts
from agile_control.boards.mavlink import ardupilot_attitude as attitude
from agile_control.boards.mavlink import autopilot
from agile_control.boards.mavlink.ardupilot_attitude import AXES
from agile_control.boards.mavlink.autopilot import LONGEST_TIMEOUT, NO_RADIO, NO_TAKE_OVER
from agile_control.boards.mavlink.frames import Message, is_armed
from agile_control.boards.objections import Objection, SettingsFile
from agile_control.config.schema import Config


class Need(NamedTuple):
    """A parameter's bounds, the value to give it, and what happens outside them."""

    least: float
    most: float
    value: float
    otherwise: str
    may_be_off: bool = False  # at 0


_DELAYS = "the rates would be followed late"
NEEDS = {
    "FS_THR_ENABLE": Need(1, math.inf, 3, NO_RADIO),
    "GUID_TIMEOUT": Need(0, LONGEST_TIMEOUT, 0.3, "a failed computer's last rates would be held"),
    "ATC_ANGLE_BOOST": Need(0, 0, 0, "ArduPilot would add thrust with tilt"),
    "ATC_RATE_FF_ENAB": Need(1, 1, 1, _DELAYS),
    "SCHED_LOOP_RATE": Need(400, math.inf, 400, "ArduPilot's loop is too slow"),
    "INS_GYRO_FILTER": Need(60, math.inf, 80, "the gyro's filter delays it", True),
    "INS_ACCEL_FILTER": Need(60, math.inf, 80, "the accelerometer's filter delays it", True),
    **{
        f"ATC_RAT_{axis}_FLT{term}": Need(30, math.inf, value, _DELAYS, True)
        for axis in AXES[:2]
        for term, value in (("T", 40), ("D", 40), ("E", 0))
    },
    **{f"ATC_RATE_{axis}_MAX": Need(0, 0, 0, "the rates would be cut short") for axis in "RPY"},
    "PILOT_Y_RATE_TC": Need(0, 0.05, 0, _DELAYS),
    **dict.fromkeys(
        ("PILOT_THR_FILT", "MOT_SLEW_UP_TIME", "MOT_SLEW_DN_TIME"),
        Need(0, 0, 0, "the thrust would be followed late"),
    ),
}
SLOTS = [f"FLTMODE{slot}" for slot in range(1, 7)]
_SWITCHES, _OUTPUTS = range(5, 17), range(1, 17)
_EMERGENCY_STOP, _SWITCH_HIGH = 31, 1800  # an RCn_OPTION; us
_MOTORS = range(33, 37)  # as a SERVOn_FUNCTION
_SPIN_UP = 3.0  # s; the motors wait 2 s after arming, and then spool up
_LONGEST_LAG = 0.01  # s, of the command model
# The air's moments at speed must be held with less attitude error than fades our rates out.
# At 0.10 of the full torque for this error, the fast tracks are flown metres off; 0.14 holds.
HELD_ERROR, LEAST_TORQUE = math.radians(25), 0.14
ANGLE_GAINS = (6, 8, 10, 12)  # 1/s; higher ones could ring under the pilot's sticks
_LEAST_ACCELERATION = 10_000  # deg/s^2; at 1,800, the most that ground stations offer, it crashes


def kill_channels(parameters: attitude.Parameters) -> list[int]:
    """Those of the radio whose switch is Motor Emergency Stop."""
    return [each for each in _SWITCHES if parameters.get(f"RC{each}_OPTION") == _EMERGENCY_STOP]


class ArduPilot(autopilot.Autopilot):
    """ArduCopter, flown in Guided or Guided_NoGPS mode."""

    name, imu_message = "ArduPilot", "RAW_IMU"  # small boards lack HIGHRES_IMU
    other_streams = ("RC_CHANNELS", "SERVO_OUTPUT_RAW")
    quick_streams = ("ATTITUDE_QUATERNION", "ATTITUDE_TARGET")
    required = (
        *(f"ATC_ANG_{axis}_P" for axis in AXES),
        *("ATC_RAT_RLL_P", "ATC_RAT_PIT_P", "ACRO_RP_RATE_TC", *NEEDS),
        *("GUID_OPTIONS", "FS_OPTIONS", "MOT_THST_EXPO", "MOT_SPIN_MIN", "MOT_PWM_MIN"),
        *(f"ATC_ACCEL_{axis}_MAX|ATC_ACC_{axis}_MAX" for axis in "RPY"),
        *("FLTMODE_CH", *SLOTS),
        *(f"RC{channel}_OPTION" for channel in _SWITCHES),
        *(f"SERVO{output}_FUNCTION" for output in _OUTPUTS),
    )
    our_modes = frozenset({4, 20})
    pilot_modes = frozenset({0, 1, 2, 5, 16})  # Stabilize, Acro, AltHold, Loiter and PosHold
    altitude_mode = 2
    settings_file = SettingsFile(
        "ardupilot.param", "load it in Mission Planner's Full Parameter List, write it, and reboot"
    )
    line = "{name},{value:g}"

    def __init__(self) -> None:
        super().__init__()
        accel, gyro = STANDARD_GRAVITY / 1000, 1e-3
        self._counts = Counts([accel, -accel, -accel, gyro, -gyro, -gyro])
        self._is_killed, self._error = False, [0.0] * 3  # rad, of its attitude loop

    def imu(self, m: Message) -> list[float]:
        return self._counts.readings((m.xacc, m.yacc, m.zacc, m.xgyro, m.ygyro, m.zgyro))

    def imu_timing(self) -> tuple[float, float]:
        """RAW_IMU is stamped when sent, and has passed a second-order Butterworth filter."""
        corner = self.parameters["INS_GYRO_FILTER"]
        return autopilot.QUICKEST_STREAM, math.sqrt(2) / (math.tau * corner) if corner >= 1 else 0.0

    def rates_to_send(self, wanted: Sequence[float]) -> Sequence[float]:
        body, target = map(self.newest.get, self.quick_streams)
        if body and target and abs(body.time_boot_ms - target.time_boot_ms) <= 1:
            self._error = attitude.attitude_error((body.q1, body.q2, body.q3, body.q4), target.q)
        return attitude.cancelled(wanted, self._error, self.parameters)

    def is_killed(self) -> bool:
        """It reports no kill, and ignores a short one. So the motors must be seen to stand."""
        parameters, (channels, outputs) = self.parameters, map(self.newest.get, self.other_streams)
        if channels is None or outputs is None:
            return False
        stand = all(
            getattr(outputs, f"servo{output}_raw") <= (parameters.get("MOT_PWM_MIN") or 1000)
            for output in _OUTPUTS
            if parameters.get(f"SERVO{output}_FUNCTION") in _MOTORS
        )
        pulses = (getattr(channels, f"chan{each}_raw") for each in kill_channels(parameters))
        is_held = self._is_killed and is_armed(self.newest["HEARTBEAT"])
        self._is_killed = stand and (is_held or any(_SWITCH_HIGH < us < 0xFFFF for us in pulses))
        return self._is_killed

    def throttle_curve(self) -> tuple[float, float]:
        return min(self._share("MOT_SPIN_MIN"), 0.3), self._share("MOT_THST_EXPO")

    def objections(self, config: Config) -> Iterator[Objection]:
        parameters = self.parameters
        yield from self._of_the_radio(parameters)
        for name, (least, most, value, otherwise, may_be_off) in NEEDS.items():
            if not (least <= parameters[name] <= most or (may_be_off and not parameters[name])):
                yield self._set(name, value, otherwise)
        if not (options := int(parameters["GUID_OPTIONS"])) & 0b1000:
            yield self._set("GUID_OPTIONS", options | 0b1000, "thrust would mean climb rate")
        yield from self._of_the_command_model(parameters)
        yield from self._of_the_gains(parameters)
        if config.safety.spin_up_time < _SPIN_UP:
            fix = f"set safety.spin_up_time to {_SPIN_UP:g}"
            yield Objection("a take-off would begin before ArduPilot starts its motors", fix)

    def _of_the_radio(self, parameters: attitude.Parameters) -> Iterator[Objection]:
        mode_channel, modes = parameters["FLTMODE_CH"], [parameters[slot] for slot in SLOTS]
        if not kill_channels(parameters):
            unused = (n for n in _SWITCHES[2:] if not parameters[f"RC{n}_OPTION"])
            name = f"RC{next((n for n in unused if n != mode_channel), 7)}_OPTION"
            note = ", or another switch's RCn_OPTION"
            yield self._set(name, _EMERGENCY_STOP, autopilot.NO_KILL, note)
        if not mode_channel:
            yield self._set("FLTMODE_CH", 5, NO_TAKE_OVER)
        if self.our_modes.isdisjoint(modes):
            yield self._set("FLTMODE6", 20, autopilot.NO_HAND_OVER, " (Guided_NoGPS)")
            modes.pop()
        if self.pilot_modes.isdisjoint(modes):
            slot = 6 if self.our_modes.isdisjoint(modes[1:]) and len(modes) == 6 else 1
            yield self._set(f"FLTMODE{slot}", 0, NO_TAKE_OVER, " (Stabilize)")
        if (options := int(parameters["FS_OPTIONS"])) & 0b100:
            yield self._set("FS_OPTIONS", options & ~0b100, NO_RADIO)

    def _of_the_command_model(self, parameters: attitude.Parameters) -> Iterator[Objection]:
        for axis, word in zip("RPY", ("roll", "pitch", "yaw"), strict=True):
            detail = f"ArduPilot would slow every change of the {word} rate, and crash"
            old, new = f"ATC_ACCEL_{axis}_MAX", f"ATC_ACC_{axis}_MAX"
            # The old one is in hundredths, with 0 for no limit. For the new one, 0 is 1,800.
            if 0 < parameters.get(old, 0) < 100 * _LEAST_ACCELERATION:
                yield self._set(old, 0, detail)
            if parameters.get(new, math.inf) < _LEAST_ACCELERATION:
                yield self._set(new, 10 * _LEAST_ACCELERATION, detail)
        # With the new names, a lag of 0 is ten loops.
        is_new, lag = "ATC_ACC_R_MAX" in parameters, parameters["ACRO_RP_RATE_TC"]
        if lag > _LONGEST_LAG or (is_new and lag < _LONGEST_LAG / 4):
            yield self._set("ACRO_RP_RATE_TC", is_new * _LONGEST_LAG / 2, _DELAYS)

    def _of_the_gains(self, parameters: attitude.Parameters) -> Iterator[Objection]:
        """As they will be once the acceleration limits are lifted."""
        lifted = {name: 0 for name in parameters if name.startswith("ATC_ACCEL_")}
        has_limits = any(0 < parameters[name] < 100 * _LEAST_ACCELERATION for name in lifted)
        then = {**parameters, **(lifted if has_limits else {})}
        for axis, word in enumerate(("roll", "pitch")):
            detail = f"the {word} gains are too soft to hold the air's moments at speed"
            rate, angle = f"ATC_RAT_{AXES[axis]}_P", f"ATC_ANG_{AXES[axis]}_P"
            gains = (parameters[angle], *ANGLE_GAINS)
            rates = {n: attitude.correction(HELD_ERROR, axis, then | {angle: n}) for n in gains}
            enough = [gain for gain in rates if rates[gain] * parameters[rate] >= LEAST_TORQUE]
            if not enough:
                least = LEAST_TORQUE / max(rates.values())
                yield Objection(detail, f"tune the vehicle until {rate} is over {least:.3f}")
            elif parameters[angle] not in enough:
                yield self._set(angle, enough[0], detail)
