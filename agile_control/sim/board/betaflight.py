"""A board that answers MSP as a disarmed Betaflight does: throttle in, and no watchdog."""

import math

from agile_control.config.schema import Config
from agile_control.link import msp
from agile_control.link.betaflight import RPM
from agile_control.messages import Array, Sensors
from agile_control.sim.board.device import Device
from agile_control.sim.board.motors import ThrottleMotors

# Betaflight's own facts, not the configuration's: a wrong setting must show in the flight.
_ROTOR_OF_OUTPUT = (2, 1, 3, 0)  # its QUADX is RR, FR, RL, FL
_ACCEL_COUNTS = 2048 / 9.80665  # per m/s^2
_GYRO_COUNTS = 32768 / math.radians(2000)  # per rad/s
_STATUS_SIZE = 24


class BetaflightDevice(Device):
    """Each sample is given out once: a request that finds it taken waits for the next."""

    def __init__(self, config: Config, armed: bool) -> None:
        self._motors = ThrottleMotors(config)
        self._deframer = msp.Deframer(msp.REQUEST)
        self._throttles = [0.0] * 4
        self._payloads: dict[int, bytes] = {}
        self._request = b""

    def emit(self, sensors: Sensors, now: float) -> bytes:
        telemetry = []
        for rotor in _ROTOR_OF_OUTPUT:
            rpm = sensors.rotor_speeds[rotor] / RPM
            telemetry += [_count(rpm, 0, 2**31), msp.ALL_INVALID if math.isnan(rpm) else 0]
        imu = [*(sensors.accel * _ACCEL_COUNTS), *(sensors.gyro * _GYRO_COUNTS)]
        self._payloads = {
            msp.RAW_IMU: msp.IMU.pack(*(_count(value, -32768, 32767) for value in imu)),
            msp.MOTOR_TELEMETRY: msp.MOTORS.pack(4, *telemetry),
            msp.ANALOG: msp.BATTERY.pack(_count(100 * sensors.voltage, 0, 65535)),
        }
        return self._serve()

    def receive(self, data: bytes, now: float) -> bytes:
        reply = b""
        for code, payload in self._deframer.feed(data):
            if code == msp.SET_MOTOR and len(payload) == msp.THROTTLES.size:
                for rotor, value in zip(
                    _ROTOR_OF_OUTPUT, msp.THROTTLES.unpack(payload), strict=True
                ):
                    throttle = (value - msp.STOP) / (msp.FULL_THROTTLE - msp.STOP)
                    self._throttles[rotor] = min(max(throttle, 0.0), 1.0)
                reply += msp.frame(msp.REPLY, code)
            elif code == msp.STATUS:
                reply += msp.frame(msp.REPLY, code, bytes(_STATUS_SIZE))
            elif code == msp.MULTIPLE:
                self._request = payload[: len(msp.SAMPLE_CODES)]
                reply += self._serve()
        return reply

    def rotor_speed_commands(self, now: float) -> Array:
        return self._motors.steady_speeds(self._throttles)

    def wrap_stamps(self) -> None:
        """MSP has no stamps."""

    def _serve(self) -> bytes:
        if not (self._request and self._payloads):
            return b""
        parts = [self._payloads.pop(code, b"") for code in self._request]
        self._request, self._payloads = b"", {}
        return msp.frame(msp.REPLY, msp.MULTIPLE, msp.join_replies(parts))


def _count(value: float, low: int, high: int) -> int:
    return 0 if math.isnan(value) else round(min(max(value, low), high))
