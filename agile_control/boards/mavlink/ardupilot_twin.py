"""ArduCopter with a radio, set up as docs/boards.md says."""

import math

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.twin import (
    HAND_OVER_TIME,
    KILL_CHANNEL,
    TUNE,
    Firmware,
    MavlinkDevice,
)
from agile_control.boards.twin.rate_board import SetPoint
from agile_control.config.schema import Config

_ARDUPILOT = Firmware(
    mav.MAV_AUTOPILOT_ARDUPILOTMEGA,
    TUNE._replace(
        feed_forward=TUNE.derivative,  # it differentiates the error, not the gyro
        set_point_lag=0.004,
        accel_lag=0.003,
        idle=0.1,
        linearisation=0.65,
    ),
    {
        "GUID_OPTIONS": 8,
        "GUID_TIMEOUT": 0.3,
        "FS_THR_ENABLE": 3,
        "FS_OPTIONS": 16,
        "ATC_ANGLE_BOOST": 0,
        "ATC_ACCEL_R_MAX": 0,
        "INS_ACCEL_FILTER": 80,
        "FLTMODE_CH": 5,
        "MOT_THST_EXPO": 0.65,
        "MOT_SPIN_MIN": 0.1,
        **{f"FLTMODE{slot}": mode for slot, mode in enumerate((0, 0, 2, 2, 20, 20), 1)},
        **{f"RC{channel}_OPTION": 31 * (channel == KILL_CHANNEL) for channel in range(5, 17)},
    },
    "GUID_TIMEOUT",
    offboard=20,
    manual=0,
    mode_shift=0,
    stream_first=0.0,
    arming_delay=2.0,
)


class Twin(MavlinkDevice):
    """Its modes, failsafes and IMU message."""

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed, _ARDUPILOT)
        self.parameters["SCHED_LOOP_RATE"] = 400

    def _set_point(self, now: float) -> SetPoint | None:
        firmware, pilot = self._firmware, self._pilot
        is_streaming = self._is_streaming(now)
        if math.isnan(self._next_hand_over):
            self._next_hand_over = now + HAND_OVER_TIME
        if pilot.takes_over:
            self._mode, self._next_hand_over = firmware.manual, now
        elif now >= self._next_hand_over:
            if is_streaming and now - self._stream_began >= firmware.stream_first:
                self._mode, self._next_hand_over = firmware.offboard, math.inf
        elif self._mode == firmware.offboard and self._is_armed and not is_streaming:
            # ArduPilot stays in its mode and holds the height, until the pilot has noticed.
            self._mode = firmware.manual
        self._is_armed &= not pilot.has_landed
        if not self._is_armed or pilot.kills or now < self._armed_at + firmware.arming_delay:
            return None
        if self._mode != firmware.offboard:
            return pilot.fly()
        pilot.rest()
        return self._target

    def _message(self, number: int) -> bytes:
        if number != mav.MAVLINK_MSG_ID_RAW_IMU:
            return super()._message(number)
        (a, b, c), (p, q, r) = self._accel, self._gyro
        values = (a / 9.80665, -b / 9.80665, -c / 9.80665, p, -q, -r)
        counts = ((round(1000 * value) + 32768) % 65536 - 32768 for value in values)
        return self._codec.pack(mav.mavlink_map[number](self._stamp, *counts, 200, 0, 400))
