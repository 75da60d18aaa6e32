"""What the simulated PX4 and ArduCopter share: streams, commands and parameters."""

import math
import pkgutil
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
HAND_OVER_TIME = 0.5  # s after power-up at which the pilot first tries the switch
KILL_CHANNEL = 7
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
    arming_delay: float  # s until the motors start


# Neither flies a racer on its stock gains. These are a lab's, with its filters opened up.
TUNE = Tune(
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


class MavlinkDevice(RateBoard):
    """`parameters` are what a user could have set otherwise."""

    def __init__(self, config: Config, armed: bool, firmware: Firmware) -> None:
        self._firmware = firmware
        super().__init__(config, firmware.tune, armed)
        self.parameters = dict(firmware.parameters)
        self._codec = Codec(_SYSTEM, mav.MAV_COMP_ID_AUTOPILOT1, _WANTED)
        self._mode = firmware.offboard if armed else firmware.manual
        self._periods = {mav.MAVLINK_MSG_ID_HEARTBEAT: 1.0}  # s, of each stream
        self._due: dict[int, float] = {}
        self._arriving: deque[tuple[float, SetPoint]] = deque()
        self._target: SetPoint = (0.0, (0.0, 0.0, 0.0))
        self._armed_at = -math.inf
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
                return self._parameter(message.param_id, self.parameters[message.param_id])
            case mav.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET if message.type_mask == 128:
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

    def _is_streaming(self, now: float) -> bool:
        """Take the set-points that have arrived, and say whether the last is still in force."""
        while self._arriving and self._arriving[0][0] <= now + self._period / 2:
            _, self._target = self._arriving.popleft()
        return now - self._last_target <= self.parameters[self._firmware.timeout]

    def _parameter(self, name: str, value: float) -> bytes:
        is_whole = isinstance(self.parameters[name], int)
        kind = mav.MAV_PARAM_TYPE_INT32 if is_whole else mav.MAV_PARAM_TYPE_REAL32
        message = mav.MAVLink_param_value_message(name.encode(), value, kind, 1000, 0xFFFF)
        return self._codec.pack(message)

    def _state(self) -> int:
        """HEARTBEAT's `system_status`."""
        return int(mav.MAV_STATE_ACTIVE if self._is_armed else mav.MAV_STATE_STANDBY)

    def _message(self, number: int) -> bytes:
        message: mav.MAVLink_message
        match number:
            case mav.MAVLINK_MSG_ID_HEARTBEAT:
                flags = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
                flags |= mav.MAV_MODE_FLAG_SAFETY_ARMED * self._is_armed
                message = mav.MAVLink_heartbeat_message(
                    mav.MAV_TYPE_QUADROTOR,
                    self._firmware.number,
                    flags,
                    self._mode,
                    self._state(),
                    3,
                )
            case mav.MAVLINK_MSG_ID_SYS_STATUS:
                millivolts = round(1000 * self._voltage) if self._voltage < 65 else 0xFFFF
                sensors = [
                    mav.MAV_SYS_STATUS_SENSOR_RC_RECEIVER * (not self._pilot.radio_is_off)
                ] * 3
                message = mav.mavlink_map[number](*sensors, 300, millivolts, -1, -1, *[0] * 6)
            case mav.MAVLINK_MSG_ID_VFR_HUD:
                message = mav.MAVLink_vfr_hud_message(0, 0, 0, round(100 * self._throttle), 0, 0)
            case mav.MAVLINK_MSG_ID_RC_CHANNELS:
                channels = [
                    1000 + 1000 * (self._pilot.kills and n == KILL_CHANNEL) for n in range(1, 19)
                ]
                message = mav.mavlink_map[number](
                    self._stamp // 1000 % (1 << 32), 16, *channels, 255
                )
            case _:
                return b""
        return self._codec.pack(message)


def make_twin(config: Config, armed: bool) -> MavlinkDevice:
    """The twin of `link.simulated_autopilot`."""
    name = f"{__package__}.{config.link.simulated_autopilot}_twin:Twin"
    twin: MavlinkDevice = pkgutil.resolve_name(name)(config, armed)
    return twin
