"""What the simulated PX4 and ArduCopter share: streams, commands and parameters."""

import math
from collections import deque
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.frames import AUTOPILOT, EVEN_IN_FLIGHT, Codec, Message
from agile_control.boards.twin.rate_board import RateBoard, SetPoint
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

HAND_OVER_TIME = 0.5  # s after power-up at which the pilot first tries the switch
KILL_CHANNEL = 7
_WANTED = ("COMMAND_LONG", "SET_ATTITUDE_TARGET", "PARAM_REQUEST_READ", "TIMESYNC")
_SET_POINT_DELAY = 0.004  # s through the receiver's thread to the rate loop
_NAMES = {number: kind.msgname for number, kind in mav.mavlink_map.items()}
Fields = dict[str, Any]


def imu_fields(readings: list[float]) -> Fields:
    """Those of an IMU message, from accelerometer and gyro in our axes."""
    a, b, c, p, q, r = readings
    return {"xacc": a, "yacc": -b, "zacc": -c, "xgyro": p, "ygyro": -q, "zgyro": -r}


class MavlinkDevice(RateBoard):
    """`parameters` are what a user could have set otherwise."""

    autopilot: int
    offboard: int  # modes, as in HEARTBEAT
    manual: int
    mode_shift = 0  # from DO_SET_MODE's number to HEARTBEAT's

    def __init__(self, config: Config, armed: bool, parameters: dict[str, float]) -> None:
        super().__init__(config, armed)
        self.parameters, self._codec = parameters, Codec(1, AUTOPILOT, *_WANTED)
        self._mode = self.offboard if armed else self.manual
        self._periods = {"HEARTBEAT": 1.0}  # s, of each stream
        self._due: dict[str, float] = {}
        self._arriving: deque[tuple[float, SetPoint]] = deque()
        self._target: SetPoint = (0.0, (0.0, 0.0, 0.0))
        self._armed_at, self._last_target = -math.inf, math.inf if armed else -math.inf  # s
        self._stamp = 0  # us

    def emit(self, sensors: Sensors, now: float) -> bytes:
        self._measure(sensors)
        self._stamp, data = max(round(sensors.stamp * 1e6), 0), b""
        for name, period in self._periods.items():
            if now >= (due := self._due.get(name, now)) - self._period / 2:
                self._due[name] = max(due, now - self._period / 2) + period
                data += self._message(name)
        return data

    def receive(self, data: bytes, now: float) -> bytes:
        ours = (each for each in self._codec.feed(data) if getattr(each, "target_system", 0) <= 1)
        return b"".join([self._obey(message, now) for message in ours])

    def _obey(self, message: Message, now: float) -> bytes:
        match message.msgname:
            case "SET_ATTITUDE_TARGET" if message.type_mask == 128:
                self._last_target = now
                rates = (message.body_roll_rate, -message.body_pitch_rate, -message.body_yaw_rate)
                self._arriving.append((now + _SET_POINT_DELAY, (message.thrust, rates)))
            case "TIMESYNC" if not message.tc1:
                return self._codec.pack("TIMESYNC", tc1=round(now * 1e9), ts1=message.ts1)
            case "PARAM_REQUEST_READ" if (name := message.param_id) in self.parameters:
                value = self._parameter(self.parameters[name])
                return self._codec.pack("PARAM_VALUE", param_id=name.encode(), **value)
            case "COMMAND_LONG":
                command, first = message.command, round(message.param1)
                is_request = command == mav.MAV_CMD_REQUEST_MESSAGE
                reply = self._message(_NAMES.get(first, "")) if is_request else b""
                is_done = is_request or self._carry_out(command, first, round(message.param2), now)
                result = mav.MAV_RESULT_ACCEPTED if is_done else mav.MAV_RESULT_DENIED
                return reply + self._codec.pack("COMMAND_ACK", command=command, result=result)
        return b""

    def _carry_out(self, command: int, first: int, second: int, now: float) -> bool:
        if command == mav.MAV_CMD_SET_MESSAGE_INTERVAL:
            self._periods[_NAMES.get(first, "")] = second / 1e6
        elif command == mav.MAV_CMD_DO_SET_MODE:
            self._mode = second << self.mode_shift
        elif command != mav.MAV_CMD_COMPONENT_ARM_DISARM:
            return False
        elif first and not self._is_armed and not self.pilot.kills:
            self._is_armed, self._armed_at = True, now
        elif not first and (second == EVEN_IN_FLIGHT or self.pilot.sees_it_standing):
            self._is_armed = False
        else:
            return bool(first) == self._is_armed
        return True

    def _is_streaming(self, now: float, timeout: str) -> bool:
        """Take the set-points that have arrived, and say whether the last is still in force."""
        while self._arriving and self._arriving[0][0] <= now + self._period / 2:
            _, self._target = self._arriving.popleft()
        return now - self._last_target <= self.parameters[timeout]

    def _parameter(self, value: float) -> Fields:
        return {"param_value": value, "param_type": mav.MAV_PARAM_TYPE_REAL32}

    def _state(self) -> int:
        """HEARTBEAT's `system_status`."""
        return mav.MAV_STATE_ACTIVE if self._is_armed else mav.MAV_STATE_STANDBY

    def _message(self, name: str) -> bytes:
        return self._codec.pack(name, **fields) if (fields := self._fields(name)) else b""

    def _fields(self, name: str) -> Fields:
        """Those that the driver reads of a message; none if it is not sent."""
        match name:
            case "HEARTBEAT":
                flags = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
                flags |= mav.MAV_MODE_FLAG_SAFETY_ARMED * self._is_armed
                kind = {"type": mav.MAV_TYPE_QUADROTOR, "autopilot": self.autopilot}
                modes = {"base_mode": flags, "custom_mode": self._mode}
                return kind | modes | {"system_status": self._state()}
            case "SYS_STATUS":
                receiver = mav.MAV_SYS_STATUS_SENSOR_RC_RECEIVER * (not self.pilot.radio_is_off)
                return {
                    "onboard_control_sensors_present": receiver,
                    "onboard_control_sensors_health": receiver,
                    "voltage_battery": round(1000 * self._voltage) if self._voltage < 65 else 0,
                }
            case "VFR_HUD":
                return {"throttle": round(100 * self._throttle)}
        return {}
