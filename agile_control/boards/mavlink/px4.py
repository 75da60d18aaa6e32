"""What the driver knows of PX4."""

import struct
from collections.abc import Iterator

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink import autopilot
from agile_control.boards.mavlink.autopilot import NO_RADIO, QUICKEST_STREAM
from agile_control.boards.mavlink.frames import Message
from agile_control.boards.objections import Objection, SettingsFile
from agile_control.config.schema import Config

SLOTS = [f"COM_FLTMODE{slot}" for slot in range(1, 7)]
_STICKS = "raising the throttle stick to hover would end Offboard"


def integration_rate(config: Config) -> int:
    """The right IMU_INTEG_RATE [Hz]."""
    return min(round(config.sample_rate), 250)


class Px4(autopilot.Autopilot):
    """Flown in Offboard mode."""

    name, imu_message = "PX4", "HIGHRES_IMU"
    required = (
        *("COM_OF_LOSS_T", "COM_OBL_RC_ACT", "COM_RCL_EXCEPT", "COM_RC_IN_MODE", "NAV_RCL_ACT"),
        *("RC_MAP_KILL_SW", "RC_MAP_FLTMODE", "RC_MAP_OFFB_SW", "MAV_FWDEXTSP", "IMU_INTEG_RATE"),
        *(*SLOTS, "THR_MDL_FAC", "MC_AIRMODE", "NAV_DLL_ACT", "MAN_OVERRIDE_SPD|COM_RC_OVERRIDE"),
    )
    our_modes = frozenset({6 << 16})
    # Manual, Altitude, Position, Acro and Stabilized.
    pilot_modes = frozenset(main << 16 for main in (1, 2, 3, 5, 7))
    altitude_mode, mode_shift = 2 << 16, 16
    failsafe_latches = False
    settings_file = SettingsFile(
        "px4.params",
        "load it in QGroundControl (Parameters, Tools, Load from file), and restart PX4",
        "# Vehicle-Id Component-Id Name Value Type\n{}\n",
    )
    line = "1\t1\t{name}\t{value:g}\t{kind}"

    def imu(self, m: Message) -> list[float]:
        return [m.xacc, -m.yacc, -m.zacc, m.xgyro, -m.ygyro, -m.zgyro]

    def imu_timing(self) -> tuple[float, float]:
        period = max(1 / max(self.parameters["IMU_INTEG_RATE"], 1), QUICKEST_STREAM)
        return period, period / 2  # it is a mean, stamped at its end

    def parameter(self, message: Message) -> float:
        # An integer's own bytes stand where the float's would.
        form = "<f" if message.param_type == mav.MAV_PARAM_TYPE_REAL32 else "<i"
        return float(struct.unpack(form, struct.pack("<f", message.param_value))[0])

    def is_killed(self) -> bool:
        return self.newest["HEARTBEAT"].system_status == mav.MAV_STATE_FLIGHT_TERMINATION

    def throttle_curve(self) -> tuple[float, float]:
        return 0.055, self._share("THR_MDL_FAC")  # DSHOT_MIN's default

    def objections(self, config: Config) -> Iterator[Objection]:
        parameters = self.parameters
        slots = {parameters[slot] for slot in SLOTS}
        if not parameters["RC_MAP_KILL_SW"]:
            yield Objection(autopilot.NO_KILL, "set RC_MAP_KILL_SW to a switch's channel")
        # In a slot, the manual modes are 0, 1, 2, 6 and 8, and Offboard is 7.
        if not parameters["RC_MAP_FLTMODE"] or not slots & {0, 1, 2, 6, 8}:
            fix = "set RC_MAP_FLTMODE, and a manual mode in one of COM_FLTMODE1 to 6"
            yield Objection(autopilot.NO_TAKE_OVER, fix)
        if 7 not in slots and not parameters["RC_MAP_OFFB_SW"]:
            fix = "set RC_MAP_OFFB_SW, or one of COM_FLTMODE1 to 6 to 7 (Offboard)"
            yield Objection(autopilot.NO_HAND_OVER, fix)
        if parameters["COM_RC_IN_MODE"]:
            yield self._set("COM_RC_IN_MODE", 0, "PX4 could fly without the radio")
        if parameters.get("MAN_OVERRIDE_SPD", -1) >= 0:
            yield self._set("MAN_OVERRIDE_SPD", -1.0, _STICKS)
        if (modes := int(parameters.get("COM_RC_OVERRIDE", 0))) & 0b10:
            yield self._set("COM_RC_OVERRIDE", modes & ~0b10, _STICKS)
        if not parameters["NAV_RCL_ACT"]:
            yield self._set("NAV_RCL_ACT", 3, NO_RADIO, " (Land)")
        if (modes := int(parameters["COM_RCL_EXCEPT"])) & 0b100:
            yield self._set("COM_RCL_EXCEPT", modes & ~0b100, NO_RADIO)
        if (timeout := parameters["COM_OF_LOSS_T"]) > autopilot.LONGEST_TIMEOUT:
            detail = f"the last rates would be held for {timeout:g} s if the computer failed"
            yield self._set("COM_OF_LOSS_T", 0.3, detail)
        if parameters["COM_OBL_RC_ACT"] not in (0, 1, 2, 4):
            detail = "if the computer failed, PX4 would neither land nor follow the pilot"
            yield self._set("COM_OBL_RC_ACT", 2, detail, " (Stabilized)")
        if not parameters["MAV_FWDEXTSP"]:
            yield self._set("MAV_FWDEXTSP", 1, "PX4 ignores set-points")
        # A message holds one integration, so those that are not sent are lost, and alias.
        rate, best = parameters["IMU_INTEG_RATE"], integration_rate(config)
        if not best <= rate <= min(config.sample_rate, 1 / QUICKEST_STREAM):
            detail = f"PX4 has {rate:g} IMU samples a second, and should send each of {best}"
            yield self._set("IMU_INTEG_RATE", best, detail)
        if parameters["MC_AIRMODE"] == 0:
            # Not in the file: with gains that ring, air mode climbs away at any throttle.
            fix = "tune the rate loop until it does not ring, and only then set MC_AIRMODE to 1"
            yield Objection("rates are not held at low throttle", fix, refuses=False)
