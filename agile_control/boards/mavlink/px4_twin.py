"""PX4 with a radio, set up as docs/boards.md says."""

import math
import struct
from collections import deque

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink import twin
from agile_control.boards.mavlink.px4 import SLOTS, integration_rate
from agile_control.boards.twin.rate_board import SetPoint
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_RADIO_LOSS_TIME = 0.5  # s
_DESCEND = 4 << 16 | 6 << 24  # the simulated pilot's landing stands in for it


def lab_parameters(config: Config) -> dict[str, float]:
    """All that the driver asks for, set as it should be. A value's type is that on the wire."""
    return {
        "COM_OF_LOSS_T": 0.3,
        "COM_OBL_RC_ACT": 2,
        "NAV_RCL_ACT": 3,
        "MAN_OVERRIDE_SPD": -1.0,
        "RC_MAP_KILL_SW": twin.KILL_CHANNEL,
        "RC_MAP_FLTMODE": 5,
        "MAV_FWDEXTSP": 1,
        "THR_MDL_FAC": 0.0,
        "MC_AIRMODE": 1,
        "IMU_INTEG_RATE": integration_rate(config),
        **dict.fromkeys(("COM_RCL_EXCEPT", "COM_RC_IN_MODE", "NAV_DLL_ACT", "RC_MAP_OFFB_SW"), 0),
        **dict(zip(SLOTS, (8, -1, -1, 1, -1, 7), strict=True)),
    }


class Twin(twin.MavlinkDevice):
    """Its modes, failsafes and IMU message."""

    autopilot, offboard, manual, mode_shift = mav.MAV_AUTOPILOT_PX4, 6 << 16, 7 << 16, 16

    def __init__(self, config: Config, armed: bool) -> None:
        rate = max(config.sample_rate, 2 * integration_rate(config))
        self.step = 1 / rate
        super().__init__(config, armed, lab_parameters(config))
        # An IMU message is the mean of these, so that no tone aliases to 0 Hz.
        self._readings = deque([[0.0] * 6], round(rate / integration_rate(config)))
        self._next_hand_over = math.inf if armed else math.nan  # s; infinite once it has worked
        self._radio_heard = math.inf
        self._in_failsafe = False  # the pilot flies, but Offboard is still the mode selected

    def _measure(self, sensors: Sensors) -> None:
        super()._measure(sensors)
        self._readings.append(self._accel + self._gyro)

    def _set_point(self, now: float) -> SetPoint | None:
        if self.sensors.stamp > self._stamp / 1e6 + self.step / 2:  # between two samples
            self._measure(self.sensors)
        pilot, is_streaming = self.pilot, self._is_streaming(now, "COM_OF_LOSS_T")
        if math.isnan(self._next_hand_over):
            self._next_hand_over = now + twin.HAND_OVER_TIME
        if not pilot.radio_is_off:
            self._radio_heard = now
        if self._is_armed and now > self._radio_heard + _RADIO_LOSS_TIME:
            self._mode, self._in_failsafe = _DESCEND, False
        elif pilot.takes_over:
            self._mode, self._next_hand_over, self._in_failsafe = self.manual, now, False
        elif now >= self._next_hand_over:
            if is_streaming:
                self._mode, self._next_hand_over = self.offboard, math.inf
        elif self._mode == self.offboard or self._in_failsafe:
            self._in_failsafe = self._is_armed and not is_streaming
            self._mode = self.manual if self._in_failsafe else self.offboard
        self._is_armed &= not pilot.has_landed
        if not self._is_armed or pilot.kills:
            return None
        if self._mode != self.offboard:
            return pilot.fly()
        pilot.rest()
        return self._target

    def _carry_out(self, command: int, first: int, second: int, now: float) -> bool:
        self._in_failsafe &= command != mav.MAV_CMD_DO_SET_MODE
        return super()._carry_out(command, first, second, now)

    def _parameter(self, value: float) -> twin.Fields:
        if not isinstance(value, int):
            return super()._parameter(value)
        (bits,) = struct.unpack("<f", struct.pack("<i", value))
        return {"param_value": bits, "param_type": mav.MAV_PARAM_TYPE_INT32}

    def _state(self) -> int:
        if self.pilot.kills:
            return mav.MAV_STATE_FLIGHT_TERMINATION
        is_critical = self._in_failsafe or (self._is_armed and self._mode == _DESCEND)
        return mav.MAV_STATE_CRITICAL if is_critical else super()._state()

    def _fields(self, name: str) -> twin.Fields:
        if name != "HIGHRES_IMU":
            return super()._fields(name)
        means = [math.fsum(axis) / len(axis) for axis in zip(*self._readings, strict=True)]
        imu = twin.imu_fields([min(max(mean, -1e30), 1e30) for mean in means])
        return imu | {"time_usec": self._stamp, "fields_updated": 0x3F}
