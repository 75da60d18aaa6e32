"""PX4 with a radio, set up as docs/boards.md says."""

import math
import struct
from collections import deque
from statistics import fmean
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.px4 import integration_rate
from agile_control.boards.mavlink.twin import (
    HAND_OVER_TIME,
    KILL_CHANNEL,
    TUNE,
    Firmware,
    MavlinkDevice,
)
from agile_control.boards.twin.rate_board import SetPoint
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.messages.truth import Truth

_RADIO_LOSS_TIME = 0.5  # s
_DESCEND = 4 << 16 | 6 << 24  # the simulated pilot's landing stands in for it
_PX4 = Firmware(
    mav.MAV_AUTOPILOT_PX4,
    TUNE,
    {
        "COM_OF_LOSS_T": 0.3,
        "COM_OBL_RC_ACT": 2,
        "COM_RCL_EXCEPT": 0,
        "COM_RC_IN_MODE": 0,
        "NAV_RCL_ACT": 3,
        "NAV_DLL_ACT": 0,
        "MAN_OVERRIDE_SPD": -1.0,
        "RC_MAP_KILL_SW": KILL_CHANNEL,
        "RC_MAP_FLTMODE": 5,
        "RC_MAP_OFFB_SW": 0,
        "MAV_FWDEXTSP": 1,
        "THR_MDL_FAC": 0.0,
        "MC_AIRMODE": 1,
        **{f"COM_FLTMODE{slot}": mode for slot, mode in enumerate((8, -1, -1, 1, -1, 7), 1)},
    },
    "COM_OF_LOSS_T",
    offboard=6 << 16,
    manual=7 << 16,
    mode_shift=16,
    arming_delay=0.0,
)


def lab_parameters(config: Config) -> dict[str, float]:
    """All that the driver asks for, set as it should be."""
    return _PX4.parameters | {"IMU_INTEG_RATE": integration_rate(config)}


class Twin(MavlinkDevice):
    """Its modes, failsafes and IMU message."""

    def __init__(self, config: Config, armed: bool) -> None:
        rate = max(config.sample_rate, 2 * integration_rate(config))
        super().__init__(config.model_copy(update={"sample_rate": rate}), armed, _PX4)
        self.step, self._sensors = 1 / rate, Sensors(stamp=-math.inf)
        # An IMU message is the mean of these, so that no tone aliases to 0 Hz.
        self._readings = deque([[0.0] * 6], round(rate / integration_rate(config)))
        self.parameters = lab_parameters(config)
        self._radio_heard = math.inf
        self._in_failsafe = False  # the pilot flies, but Offboard is still the mode selected

    def watch(self, truth: Truth, sensors: Sensors | None = None) -> None:
        super().watch(truth)
        self._sensors = sensors or self._sensors

    def _measure(self, sensors: Sensors) -> None:
        super()._measure(sensors)
        self._readings.append(self._accel + self._gyro)

    def _set_point(self, now: float) -> SetPoint | None:
        if self._sensors.stamp > self._stamp / 1e6 + self.step / 2:  # between two samples
            self._measure(self._sensors)
        firmware, pilot = self._firmware, self._pilot
        is_streaming = self._is_streaming(now)
        if math.isnan(self._next_hand_over):
            self._next_hand_over = now + HAND_OVER_TIME
        if not pilot.radio_is_off:
            self._radio_heard = now
        if self._is_armed and now > self._radio_heard + _RADIO_LOSS_TIME:
            self._mode, self._in_failsafe = _DESCEND, False
        elif pilot.takes_over:
            self._mode, self._next_hand_over, self._in_failsafe = firmware.manual, now, False
        elif now >= self._next_hand_over:
            if is_streaming:
                self._mode, self._next_hand_over = firmware.offboard, math.inf
        elif self._mode == firmware.offboard or self._in_failsafe:
            self._in_failsafe = self._is_armed and not is_streaming
            self._mode = firmware.manual if self._in_failsafe else firmware.offboard
        self._is_armed &= not pilot.has_landed
        if not self._is_armed or pilot.kills or now < self._armed_at + firmware.arming_delay:
            return None
        if self._mode != firmware.offboard:
            return pilot.fly()
        pilot.rest()
        return self._target

    def _carry_out(self, command: Any, now: float) -> bool:
        self._in_failsafe &= command.command != mav.MAV_CMD_DO_SET_MODE
        return super()._carry_out(command, now)

    def _parameter(self, name: str, value: float) -> bytes:
        if isinstance(value, int):
            (value,) = struct.unpack("<f", struct.pack("<i", value))
        return super()._parameter(name, value)

    def _state(self) -> int:
        if self._pilot.kills:
            return int(mav.MAV_STATE_FLIGHT_TERMINATION)
        is_critical = self._in_failsafe or (self._is_armed and self._mode == _DESCEND)
        return int(mav.MAV_STATE_CRITICAL) if is_critical else super()._state()

    def _message(self, number: int) -> bytes:
        if number != mav.MAVLINK_MSG_ID_HIGHRES_IMU:
            return super()._message(number)
        a, b, c, p, q, r = map(fmean, zip(*self._readings, strict=True))
        imu = (min(max(value, -1e30), 1e30) for value in (a, -b, -c, p, -q, -r))
        rest = (0.2, 0.0, 0.4, 101_325.0, 0.0, 10.0, 30.0)
        return self._codec.pack(mav.mavlink_map[number](self._stamp, *imu, *rest, 0x3F))
