"""PX4 or ArduPilot with a radio, set up as docs/boards.md says."""

import math
import struct
from collections import deque
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.frames import Codec
from agile_control.boards.twin.rate_board import RateBoard, SetPoint, Tune
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_WANTED = (
    *(mav.MAVLINK_MSG_ID_COMMAND_LONG, mav.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET),
    *(mav.MAVLINK_MSG_ID_PARAM_REQUEST_READ, mav.MAVLINK_MSG_ID_TIMESYNC),
)
_SYSTEM = 1
_SET_POINT_DELAY = 0.004  # s through the receiver's thread to the rate loop
_HAND_OVER_TIME = 0.5  # s after power-up at which the pilot first tries the switch
_KILL_CHANNEL = 7
_FORCE = 21196


class Firmware(NamedTuple):
    """What sets one autopilot apart."""

    number: int
    tune: Tune
    parameters: dict[str, float]  # with PX4, the type of a value is its type on the wire
    timeout: str  # the parameter that holds it
    offboard: int  # modes, as in HEARTBEAT
    manual: int
    mode_shift: int  # from DO_SET_MODE's number to HEARTBEAT's
    stream_first: float  # s of set-points before the offboard mode is allowed
    arming_delay: float  # s until the motors start


# Neither flies a racer on its stock gains. These are a lab's, with its filters opened up.
_TUNE = Tune(
    proportional=(55.0, 55.0, 12.0),
    integral=(3.0, 3.0, 3.0),
    derivative=(0.9, 0.9, 0.0),
    feed_forward=(0.0, 0.0, 0.0),
    set_point_lag=0.0,
    derivative_lag=0.003,
    gyro_lag=0.001,
    accel_lag=0.001,
    voltage_lag=0.1,
    idle=0.055,
    linearisation=0.0,
)
_PX4 = Firmware(
    mav.MAV_AUTOPILOT_PX4,
    _TUNE,
    {
        "COM_OF_LOSS_T": 0.3,
        "COM_OBL_RC_ACT": 2,
        "COM_RCL_EXCEPT": 0,
        "COM_RC_IN_MODE": 0,
        "NAV_RCL_ACT": 3,
        "RC_MAP_KILL_SW": _KILL_CHANNEL,
        "RC_MAP_FLTMODE": 5,
        "RC_MAP_OFFB_SW": 0,
        "MAV_FWDEXTSP": 1,
        "THR_MDL_FAC": 0.0,
        "MC_AIRMODE": 1,
        "COM_SPOOLUP_TIME": 0.3,
        **{f"COM_FLTMODE{slot}": mode for slot, mode in enumerate((8, -1, -1, 1, -1, 7), 1)},
    },
    "COM_OF_LOSS_T",
    offboard=6 << 16,
    manual=7 << 16,
    mode_shift=16,
    stream_first=1.0,
    arming_delay=0.0,
)
_ARDUPILOT = Firmware(
    mav.MAV_AUTOPILOT_ARDUPILOTMEGA,
    _TUNE._replace(
        feed_forward=_TUNE.derivative,  # it differentiates the error, not the gyro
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
        **{f"RC{channel}_OPTION": 31 * (channel == _KILL_CHANNEL) for channel in range(5, 17)},
    },
    "GUID_TIMEOUT",
    offboard=20,
    manual=0,
    mode_shift=0,
    stream_first=0.0,
    arming_delay=2.0,
)


class MavlinkDevice(RateBoard):
    """`parameters` are what a user could have set otherwise."""

    def __init__(self, config: Config, armed: bool) -> None:
        self._is_px4 = config.link.simulated_autopilot == "px4"
        self._firmware = firmware = _PX4 if self._is_px4 else _ARDUPILOT
        super().__init__(config, firmware.tune, armed)
        rate = math.ceil(config.sample_rate)
        rates = {"IMU_INTEG_RATE": rate} if self._is_px4 else {"SCHED_LOOP_RATE": 2 * rate}
        self.parameters: dict[str, float] = {**firmware.parameters, **rates}
        self._codec = Codec(_SYSTEM, mav.MAV_COMP_ID_AUTOPILOT1, _WANTED)
        self._mode = firmware.offboard if armed else firmware.manual
        self._periods = {mav.MAVLINK_MSG_ID_HEARTBEAT: 1.0}  # s, of each stream
        self._due: dict[int, float] = {}
        self._arriving: deque[tuple[float, SetPoint]] = deque()
        self._target: SetPoint = (0.0, (0.0, 0.0, 0.0))
        self._stream_began = self._armed_at = -math.inf
        self._last_target = math.inf if armed else -math.inf
        self._next_hand_over = math.inf if armed else math.nan  # s; infinite once it has worked
        self._stamp = 0  # us

    def emit(self, sensors: Sensors, now: float) -> bytes:
        self._measure(sensors)
        self._stamp, data = max(round(sensors.stamp * 1e6), 0), b""
        for number, period in self._periods.items():
            due = self._due.get(number, now)
            if now >= due - self._period / 2:
                self._due[number] = max(due, now - self._period / 2) + period
                data += self._message(number)
        return data

    def receive(self, data: bytes, now: float) -> bytes:
        replies = b""
        for message in self._codec.feed(data):
            if getattr(message, "target_system", 0) in (0, _SYSTEM):
                replies += self._obey(message, now)
        return replies

    def _obey(self, message: Any, now: float) -> bytes:
        match message.get_msgId():
            case mav.MAVLINK_MSG_ID_TIMESYNC if not message.tc1:
                return self._codec.pack(mav.MAVLink_timesync_message(round(now * 1e9), message.ts1))
            case mav.MAVLINK_MSG_ID_PARAM_REQUEST_READ if message.param_id in self.parameters:
                return self._parameter(message.param_id)
            case mav.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET if message.type_mask == 128:
                if now - self._last_target > self.parameters[self._firmware.timeout]:
                    self._stream_began = now
                self._last_target = now
                rates = (message.body_roll_rate, -message.body_pitch_rate, -message.body_yaw_rate)
                self._arriving.append((now + _SET_POINT_DELAY, (message.thrust, rates)))
            case mav.MAVLINK_MSG_ID_COMMAND_LONG:
                reply, result = b"", mav.MAV_RESULT_ACCEPTED
                if message.command == mav.MAV_CMD_REQUEST_MESSAGE:
                    reply = self._message(round(message.param1))
                elif not self._carry_out(message, now):
                    result = mav.MAV_RESULT_DENIED
                ack = mav.MAVLink_command_ack_message(message.command, result)
                return reply + self._codec.pack(ack)
        return b""

    def _carry_out(self, command: Any, now: float) -> bool:
        first, second = round(command.param1), round(command.param2)
        if command.command == mav.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._periods[first] = second / 1e6
        elif command.command == mav.MAV_CMD_DO_SET_MODE:
            self._mode = second << self._firmware.mode_shift
        elif command.command != mav.MAV_CMD_COMPONENT_ARM_DISARM:
            return False
        elif first and not self._is_armed and not self._pilot.kills:
            self._is_armed, self._armed_at = True, now
        elif not first and (second == _FORCE or self._pilot.sees_it_standing):
            self._is_armed = False
        else:
            return bool(first) == self._is_armed
        return True

    def _set_point(self, now: float) -> SetPoint | None:
        firmware, pilot = self._firmware, self._pilot
        while self._arriving and self._arriving[0][0] <= now + self._period / 2:
            _, self._target = self._arriving.popleft()
        is_streaming = now - self._last_target <= self.parameters[firmware.timeout]
        if math.isnan(self._next_hand_over):
            self._next_hand_over = now + _HAND_OVER_TIME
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

    def _parameter(self, name: str) -> bytes:
        value, kind = self.parameters[name], mav.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            kind = mav.MAV_PARAM_TYPE_INT32
            value = struct.unpack("<f", struct.pack("<i", value))[0] if self._is_px4 else value
        message = mav.MAVLink_param_value_message(name.encode(), value, kind, 1000, 0xFFFF)
        return self._codec.pack(message)

    def _message(self, number: int) -> bytes:
        (a, b, c), (p, q, r), killed = self._accel, self._gyro, self._pilot.kills
        message: mav.MAVLink_message
        match number:
            case mav.MAVLINK_MSG_ID_HIGHRES_IMU if self._is_px4:
                imu = (min(max(value, -1e30), 1e30) for value in (a, -b, -c, p, -q, -r))
                rest = (0.2, 0.0, 0.4, 101_325.0, 0.0, 10.0, 30.0)
                message = mav.mavlink_map[number](self._stamp, *imu, *rest, 0x3F)
            case mav.MAVLINK_MSG_ID_RAW_IMU if not self._is_px4:
                values = (a / 9.80665, -b / 9.80665, -c / 9.80665, p, -q, -r)
                counts = ((round(1000 * value) + 32768) % 65536 - 32768 for value in values)
                message = mav.mavlink_map[number](self._stamp, *counts, 200, 0, 400)
            case mav.MAVLINK_MSG_ID_HEARTBEAT:
                flags = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
                flags |= mav.MAV_MODE_FLAG_SAFETY_ARMED * self._is_armed
                state = mav.MAV_STATE_ACTIVE if self._is_armed else mav.MAV_STATE_STANDBY
                state = mav.MAV_STATE_FLIGHT_TERMINATION if killed and self._is_px4 else state
                message = mav.MAVLink_heartbeat_message(
                    mav.MAV_TYPE_QUADROTOR, self._firmware.number, flags, self._mode, state, 3
                )
            case mav.MAVLINK_MSG_ID_SYS_STATUS:
                millivolts = round(1000 * self._voltage) if self._voltage < 65 else 0xFFFF
                message = mav.mavlink_map[number](0, 0, 0, 300, millivolts, -1, -1, *[0] * 6)
            case mav.MAVLINK_MSG_ID_VFR_HUD:
                message = mav.MAVLink_vfr_hud_message(0, 0, 0, round(100 * self._throttle), 0, 0)
            case mav.MAVLINK_MSG_ID_RC_CHANNELS:
                channels = [1000 + 1000 * (killed and n == _KILL_CHANNEL) for n in range(1, 19)]
                message = mav.mavlink_map[number](
                    self._stamp // 1000 % (1 << 32), 16, *channels, 255
                )
            case _:
                return b""
        return self._codec.pack(message)
