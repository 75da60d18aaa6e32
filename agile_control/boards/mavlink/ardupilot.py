"""What the driver knows of ArduCopter."""

from collections.abc import Iterator, Mapping
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.counts import STANDARD_GRAVITY, Counts
from agile_control.boards.driver import Objection
from agile_control.boards.mavlink.autopilot import (
    HOLDS,
    LONGEST_TIMEOUT,
    NO_KILL,
    NO_RADIO,
    NO_TAKE_OVER,
    QUICKEST_STREAM,
    Autopilot,
    Parameters,
    share,
)
from agile_control.config.schema import Config


class ArduPilot(Autopilot):
    """ArduCopter, flown in Guided or Guided_NoGPS mode."""

    name = "ArduPilot"
    imu_message = mav.MAVLINK_MSG_ID_RAW_IMU  # small boards lack HIGHRES_IMU
    other_streams = (mav.MAVLINK_MSG_ID_RC_CHANNELS,)
    _SWITCHES = range(5, 17)
    required = (
        *("GUID_OPTIONS", "GUID_TIMEOUT", "FS_THR_ENABLE", "FS_OPTIONS", "ATC_ANGLE_BOOST"),
        *("SCHED_LOOP_RATE", "FLTMODE_CH", *(f"FLTMODE{slot}" for slot in range(1, 7))),
        *(f"RC{channel}_OPTION" for channel in _SWITCHES),
        *("MOT_THST_EXPO", "MOT_SPIN_MIN", "ATC_ACCEL_R_MAX|ATC_ACC_R_MAX", "INS_ACCEL_FILTER"),
    )
    our_modes = frozenset({4, 20})
    pilot_modes = frozenset({0, 1, 2, 5, 16})  # Stabilize, Acro, AltHold, Loiter and PosHold
    altitude_mode = 2
    _EMERGENCY_STOP, _SWITCH_HIGH = 31, 1800  # an RCn_OPTION; us
    _SPIN_UP = 3.0  # s; the motors wait 2 s after arming, and then spool up

    def __init__(self) -> None:
        accel, gyro = STANDARD_GRAVITY / 1000, 1e-3
        self._counts = Counts([accel, -accel, -accel, gyro, -gyro, -gyro])

    def imu(self, message: Any) -> list[float]:
        m = message
        return self._counts.readings((m.xacc, m.yacc, m.zacc, m.xgyro, m.ygyro, m.zgyro))

    def imu_period(self, parameters: Parameters) -> float:
        return QUICKEST_STREAM

    def is_killed(self, newest: Mapping[int, Any], parameters: Parameters) -> bool:
        channels = newest.get(mav.MAVLINK_MSG_ID_RC_CHANNELS)
        return channels is not None and any(
            self._SWITCH_HIGH < getattr(channels, f"chan{channel}_raw") < 0xFFFF
            for channel in self._kill_switches(parameters)
        )

    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        idle, expo = parameters.get("MOT_SPIN_MIN", 0.15), parameters.get("MOT_THST_EXPO", 0.65)
        return min(share(idle), 0.3), share(expo)

    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        slots = {parameters[f"FLTMODE{slot}"] for slot in range(1, 7)}
        if not self._kill_switches(parameters):
            yield Objection(NO_KILL, "set a switch's RCn_OPTION to 31 (Motor Emergency Stop)")
        if not parameters["FLTMODE_CH"] or not slots & self.pilot_modes:
            fix = "set FLTMODE_CH, and a manual mode in one of FLTMODE1 to 6"
            yield Objection(NO_TAKE_OVER, fix)
        if not slots & self.our_modes:
            fix = "set one of FLTMODE1 to 6 to 20 (Guided_NoGPS)"
            yield Objection("the radio could not hand over", fix)
        if not parameters["FS_THR_ENABLE"]:
            yield Objection(NO_RADIO, "set FS_THR_ENABLE to 3 (Land)")
        if int(parameters["FS_OPTIONS"]) & 0b100:
            yield Objection(NO_RADIO, "clear bit 2 (continue in Guided) of FS_OPTIONS")
        if (timeout := parameters["GUID_TIMEOUT"]) > LONGEST_TIMEOUT:
            yield Objection(HOLDS.format(timeout), "set GUID_TIMEOUT to 0.3")
        if not int(parameters["GUID_OPTIONS"]) & 0b1000:
            yield Objection("thrust would mean climb rate", "set bit 3 (8) of GUID_OPTIONS")
        if parameters["ATC_ANGLE_BOOST"]:
            yield Objection("ArduPilot would add thrust with tilt", "set ATC_ANGLE_BOOST to 0")
        if parameters["SCHED_LOOP_RATE"] < 400:
            yield Objection("ArduPilot's loop is too slow", "set SCHED_LOOP_RATE to 400")
        if config.safety.spin_up_time < self._SPIN_UP:
            fix = f"set safety.spin_up_time to {self._SPIN_UP:g}"
            yield Objection("a take-off would begin before ArduPilot starts its motors", fix)
        if parameters.get("ATC_ACCEL_R_MAX"):
            fix = "set ATC_ACCEL_R_MAX, ATC_ACCEL_P_MAX and ATC_ACCEL_Y_MAX to 0"
            yield Objection("ArduPilot slows every change of rate", fix, refuses=False)
        if 0 < parameters.get("INS_ACCEL_FILTER", 0) < 50:
            fix = "set INS_ACCEL_FILTER to 80"
            yield Objection("the accelerometer's filter delays it", fix, refuses=False)

    def _kill_switches(self, parameters: Parameters) -> list[int]:
        return [
            channel
            for channel in self._SWITCHES
            if parameters.get(f"RC{channel}_OPTION") == self._EMERGENCY_STOP
        ]
