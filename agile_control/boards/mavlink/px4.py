"""What the driver knows of PX4."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.driver import Objection, SettingsFile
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

_STICKS = "raising the throttle stick to hover would end Offboard"


class Px4(Autopilot):
    """Flown in Offboard mode."""

    name = "PX4"
    imu_message = mav.MAVLINK_MSG_ID_HIGHRES_IMU
    required = (
        *("COM_OF_LOSS_T", "COM_OBL_RC_ACT", "COM_RCL_EXCEPT", "COM_RC_IN_MODE", "NAV_RCL_ACT"),
        *("RC_MAP_KILL_SW", "RC_MAP_FLTMODE", "RC_MAP_OFFB_SW", "MAV_FWDEXTSP", "IMU_INTEG_RATE"),
        *(f"COM_FLTMODE{slot}" for slot in range(1, 7)),
        *("THR_MDL_FAC", "MC_AIRMODE", "NAV_DLL_ACT"),
        "MAN_OVERRIDE_SPD|COM_RC_OVERRIDE",
    )
    our_modes = frozenset({6 << 16})
    # Manual, Altitude, Position, Acro and Stabilized.
    pilot_modes = frozenset(main << 16 for main in (1, 2, 3, 5, 7))
    altitude_mode = 2 << 16
    mode_shift = 16
    failsafe_latches = False
    settings_file = SettingsFile(
        "px4.params",
        "load it in QGroundControl (Parameters, Tools, Load from file), and restart PX4",
        head=("# Vehicle-Id Component-Id Name Value Type",),
    )

    def imu(self, message: Any) -> list[float]:
        m = message
        return [m.xacc, -m.yacc, -m.zacc, m.xgyro, -m.ygyro, -m.zgyro]

    def parameter(self, message: Any) -> float:
        if message.param_type == mav.MAV_PARAM_TYPE_REAL32:
            return float(message.param_value)
        # An integer's own bytes stand where the float's would.
        return float(struct.unpack("<i", struct.pack("<f", message.param_value))[0])

    def is_killed(self, newest: Mapping[int, Any], parameters: Parameters) -> bool:
        state = newest[mav.MAVLINK_MSG_ID_HEARTBEAT].system_status
        return bool(state == mav.MAV_STATE_FLIGHT_TERMINATION)

    def imu_period(self, parameters: Parameters) -> float:
        return max(1 / max(parameters["IMU_INTEG_RATE"], 1), QUICKEST_STREAM)

    def imu_delay(self, parameters: Parameters) -> float:
        return self.imu_period(parameters) / 2  # it is a mean, stamped at its end

    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        return 0.055, share(parameters["THR_MDL_FAC"])  # DSHOT_MIN's default

    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        slots = {parameters[f"COM_FLTMODE{slot}"] for slot in range(1, 7)}
        if not parameters["RC_MAP_KILL_SW"]:
            yield Objection(NO_KILL, "set RC_MAP_KILL_SW to a switch's channel")
        # In a slot, the manual modes are 0, 1, 2, 6 and 8, and Offboard is 7.
        if not parameters["RC_MAP_FLTMODE"] or not slots & {0, 1, 2, 6, 8}:
            fix = "set RC_MAP_FLTMODE, and a manual mode in one of COM_FLTMODE1 to 6"
            yield Objection(NO_TAKE_OVER, fix)
        if 7 not in slots and not parameters["RC_MAP_OFFB_SW"]:
            fix = "set RC_MAP_OFFB_SW, or one of COM_FLTMODE1 to 6 to 7 (Offboard)"
            yield Objection("the radio could not hand over", fix)
        if parameters["COM_RC_IN_MODE"]:
            yield _wanted("PX4 could fly without the radio", "COM_RC_IN_MODE", 0)
        if parameters.get("MAN_OVERRIDE_SPD", -1) >= 0:
            yield _wanted(_STICKS, "MAN_OVERRIDE_SPD", -1.0)
        if (modes := int(parameters.get("COM_RC_OVERRIDE", 0))) & 0b10:
            yield _wanted(_STICKS, "COM_RC_OVERRIDE", modes & ~0b10)
        if not parameters["NAV_RCL_ACT"]:
            yield _wanted(NO_RADIO, "NAV_RCL_ACT", 3, " (Land)")
        if (modes := int(parameters["COM_RCL_EXCEPT"])) & 0b100:
            yield _wanted(NO_RADIO, "COM_RCL_EXCEPT", modes & ~0b100)
        if (timeout := parameters["COM_OF_LOSS_T"]) > LONGEST_TIMEOUT:
            yield _wanted(HOLDS.format(timeout), "COM_OF_LOSS_T", 0.3)
        if parameters["COM_OBL_RC_ACT"] not in (0, 1, 2, 4):
            detail = "if the computer failed, PX4 would neither land nor follow the pilot"
            yield _wanted(detail, "COM_OBL_RC_ACT", 2, " (Stabilized)")
        if not parameters["MAV_FWDEXTSP"]:
            yield _wanted("PX4 ignores set-points", "MAV_FWDEXTSP", 1)
        # A message holds one integration, so those that are not sent are lost, and alias.
        rate, best = parameters["IMU_INTEG_RATE"], integration_rate(config)
        if not best <= rate <= min(config.sample_rate, 1 / QUICKEST_STREAM):
            detail = f"PX4 has {rate:g} IMU samples a second, and should send each of {best}"
            yield _wanted(detail, "IMU_INTEG_RATE", best)
        if parameters["MC_AIRMODE"] == 0:
            # Not in the file: with gains that ring, air mode climbs away at any throttle.
            fix = "tune the rate loop until it does not ring, and only then set MC_AIRMODE to 1"
            yield Objection("rates are not held at low throttle", fix, refuses=False)


def integration_rate(config: Config) -> int:
    """The right IMU_INTEG_RATE [Hz]."""
    return min(round(config.sample_rate), 250)


def _wanted(
    detail: str, name: str, value: float, note: str = "", refuses: bool = True
) -> Objection:
    """The type of `value` must be the parameter's."""
    kind = mav.MAV_PARAM_TYPE_INT32 if isinstance(value, int) else mav.MAV_PARAM_TYPE_REAL32
    line = f"1\t1\t{name}\t{value:g}\t{kind}"
    return Objection(detail, f"set {name} to {value:g}{note}", refuses, (line,))
