"""Where PX4 and ArduPilot differ: modes, messages, and the parameters that make them safe."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.counts import STANDARD_GRAVITY, Counts
from agile_control.boards.driver import Objection
from agile_control.config.schema import Config

Parameters = Mapping[str, float]
_LONGEST_TIMEOUT = 0.5  # s for which an autopilot may fly on the last rates
_HOLDS = "the last rates would be held for {:g} s if the computer failed"
_NO_KILL, _NO_TAKE_OVER = "the radio could not kill", "the radio could not take over"
_NO_RADIO = "the flight would go on without the radio, and so without its kill"


class Autopilot(ABC):
    """Modes are HEARTBEAT's `custom_mode`. Axes are forward-right-down on the wire."""

    name: str
    imu_message: int
    other_streams: tuple[int, ...] = ()
    required: tuple[str, ...]
    optional: tuple[str, ...]
    our_modes: frozenset[int]
    pilot_modes: frozenset[int]
    altitude_mode: int
    mode_shift = 0  # bits from what DO_SET_MODE calls a mode

    @abstractmethod
    def imu(self, message: Any) -> list[float]:
        """Accelerometer [m/s^2] and gyro [rad/s], forward-left-up."""

    def parameter(self, message: Any) -> float:
        """The value in a PARAM_VALUE."""
        return float(message.param_value)

    @abstractmethod
    def is_killed(self, heartbeat: Any, channels: Any, parameters: Parameters) -> bool:
        """Whether the kill switch is on. `channels` is the newest RC_CHANNELS, or None."""

    @abstractmethod
    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        """The idle and the linearisation of `ThrustMap`."""

    @abstractmethod
    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        """All that is wrong, given every `required` parameter."""


class Px4(Autopilot):
    """Flown in Offboard mode."""

    name = "PX4"
    imu_message = mav.MAVLINK_MSG_ID_HIGHRES_IMU
    required = (
        *("COM_OF_LOSS_T", "COM_OBL_RC_ACT", "COM_RCL_EXCEPT", "COM_RC_IN_MODE", "NAV_RCL_ACT"),
        *("RC_MAP_KILL_SW", "RC_MAP_FLTMODE", "RC_MAP_OFFB_SW", "MAV_FWDEXTSP", "IMU_INTEG_RATE"),
        *(f"COM_FLTMODE{slot}" for slot in range(1, 7)),
    )
    optional = ("THR_MDL_FAC", "MC_AIRMODE", "COM_SPOOLUP_TIME")
    our_modes = frozenset({6 << 16})
    # Manual, Altitude, Position, Acro and Stabilized.
    pilot_modes = frozenset(main << 16 for main in (1, 2, 3, 5, 7))
    altitude_mode = 2 << 16
    mode_shift = 16

    def imu(self, message: Any) -> list[float]:
        m = message
        return [m.xacc, -m.yacc, -m.zacc, m.xgyro, -m.ygyro, -m.zgyro]

    def parameter(self, message: Any) -> float:
        if message.param_type == mav.MAV_PARAM_TYPE_REAL32:
            return float(message.param_value)
        # An integer's own bytes stand where the float's would.
        return float(struct.unpack("<i", struct.pack("<f", message.param_value))[0])

    def is_killed(self, heartbeat: Any, channels: Any, parameters: Parameters) -> bool:
        return bool(heartbeat.system_status == mav.MAV_STATE_FLIGHT_TERMINATION)

    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        return 0.055, _share(parameters.get("THR_MDL_FAC", 0.0))  # DSHOT_MIN's default

    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        slots = {parameters[f"COM_FLTMODE{slot}"] for slot in range(1, 7)}
        if not parameters["RC_MAP_KILL_SW"]:
            yield Objection(_NO_KILL, "set RC_MAP_KILL_SW to a switch's channel")
        if parameters["COM_RC_IN_MODE"] in (1, 4):
            yield Objection("PX4 ignores the radio", "set COM_RC_IN_MODE to 0")
        # In a slot, the manual modes are 0, 1, 2, 6 and 8, and Offboard is 7.
        if not parameters["RC_MAP_FLTMODE"] or not slots & {0, 1, 2, 6, 8}:
            fix = "set RC_MAP_FLTMODE, and a manual mode in one of COM_FLTMODE1 to 6"
            yield Objection(_NO_TAKE_OVER, fix)
        if 7 not in slots and not parameters["RC_MAP_OFFB_SW"]:
            fix = "set RC_MAP_OFFB_SW, or one of COM_FLTMODE1 to 6 to 7 (Offboard)"
            yield Objection("the radio could not hand over", fix)
        if not parameters["NAV_RCL_ACT"]:
            yield Objection(_NO_RADIO, "set NAV_RCL_ACT to 3 (Land)")
        if int(parameters["COM_RCL_EXCEPT"]) & 0b100:
            yield Objection(_NO_RADIO, "clear bit 2 (Offboard) of COM_RCL_EXCEPT")
        if (timeout := parameters["COM_OF_LOSS_T"]) > _LONGEST_TIMEOUT:
            yield Objection(_HOLDS.format(timeout), "set COM_OF_LOSS_T to 0.3")
        if parameters["COM_OBL_RC_ACT"] not in (0, 1, 2, 4):
            detail = "if the computer failed, PX4 would neither land nor follow the pilot"
            yield Objection(detail, "set COM_OBL_RC_ACT to 1 (Altitude) or 2 (Stabilized)")
        if not parameters["MAV_FWDEXTSP"]:
            yield Objection("PX4 ignores set-points", "set MAV_FWDEXTSP to 1")
        if (rate := parameters["IMU_INTEG_RATE"]) < config.sample_rate:
            fix = f"set IMU_INTEG_RATE to {config.sample_rate:g}, or lower sample_rate"
            yield Objection(f"PX4 has only {rate:g} IMU samples a second", fix)
        if (wait := parameters.get("COM_SPOOLUP_TIME", 0.0)) > config.safety.spin_up_time + 0.01:
            fix = f"set safety.spin_up_time to {wait:g}, or lower COM_SPOOLUP_TIME"
            yield Objection("a take-off would begin while PX4 spools up", fix, refuses=False)
        if parameters.get("MC_AIRMODE") == 0:
            yield Objection("rates are not held at low throttle", "set MC_AIRMODE to 1", False)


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
    )
    optional = ("MOT_THST_EXPO", "MOT_SPIN_MIN", "ATC_ACCEL_R_MAX", "INS_ACCEL_FILTER")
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

    def is_killed(self, heartbeat: Any, channels: Any, parameters: Parameters) -> bool:
        return channels is not None and any(
            self._SWITCH_HIGH < getattr(channels, f"chan{channel}_raw") < 0xFFFF
            for channel in self._kill_switches(parameters)
        )

    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        idle, expo = parameters.get("MOT_SPIN_MIN", 0.15), parameters.get("MOT_THST_EXPO", 0.65)
        return min(_share(idle), 0.3), _share(expo)

    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        slots = {parameters[f"FLTMODE{slot}"] for slot in range(1, 7)}
        if not self._kill_switches(parameters):
            yield Objection(_NO_KILL, "set a switch's RCn_OPTION to 31 (Motor Emergency Stop)")
        if not parameters["FLTMODE_CH"] or not slots & self.pilot_modes:
            fix = "set FLTMODE_CH, and a manual mode in one of FLTMODE1 to 6"
            yield Objection(_NO_TAKE_OVER, fix)
        if not slots & self.our_modes:
            fix = "set one of FLTMODE1 to 6 to 20 (Guided_NoGPS)"
            yield Objection("the radio could not hand over", fix)
        if not parameters["FS_THR_ENABLE"]:
            yield Objection(_NO_RADIO, "set FS_THR_ENABLE to 3 (Land)")
        if int(parameters["FS_OPTIONS"]) & 0b100:
            yield Objection(_NO_RADIO, "clear bit 2 (continue in Guided) of FS_OPTIONS")
        if (timeout := parameters["GUID_TIMEOUT"]) > _LONGEST_TIMEOUT:
            yield Objection(_HOLDS.format(timeout), "set GUID_TIMEOUT to 0.3")
        if not int(parameters["GUID_OPTIONS"]) & 0b1000:
            yield Objection("thrust would mean climb rate", "set bit 3 (8) of GUID_OPTIONS")
        if parameters["ATC_ANGLE_BOOST"]:
            yield Objection("ArduPilot would add thrust with tilt", "set ATC_ANGLE_BOOST to 0")
        if (rate := 0.8 * parameters["SCHED_LOOP_RATE"]) < config.sample_rate:
            fix = "raise SCHED_LOOP_RATE, or lower sample_rate"
            yield Objection(f"ArduPilot sends at most {rate:g} IMU samples a second", fix)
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


AUTOPILOTS: dict[int, type[Autopilot]] = {
    mav.MAV_AUTOPILOT_PX4: Px4,
    mav.MAV_AUTOPILOT_ARDUPILOTMEGA: ArduPilot,
}


def _share(value: float) -> float:
    return min(max(value, 0.0), 1.0)
