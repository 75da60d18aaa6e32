"""A board that answers MSP as a disarmed Betaflight does: throttle in, and no watchdog."""

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.twin_port import IDENTITY, ROTOR_OF_OUTPUT, MspPort
from agile_control.boards.twin.device import Device
from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors

_STATUS_SIZE = 24


class BetaflightDevice(Device):
    """`payloads` holds its reply to each request."""

    def __init__(self, config: Config, armed: bool) -> None:
        self.payloads = IDENTITY | {msp.STATUS: bytes(_STATUS_SIZE)}
        self._motors = ThrottleMotors(config)
        self._port = MspPort(1 / config.sample_rate, self._answer)
        self._throttles = [0.0] * 4

    def emit(self, sensors: Sensors, now: float) -> bytes:
        imu = [*sensors.accel.tolist(), *sensors.gyro.tolist()]
        return self._port.new_sample(imu, sensors.rotor_speeds.tolist(), sensors.voltage)

    def receive(self, data: bytes, now: float) -> bytes:
        return self._port.receive(data)

    def rotor_speed_commands(self, now: float) -> Array:
        return self._motors.steady_speeds(self._throttles)

    def _answer(self, code: int, payload: bytes) -> bytes | None:
        if code != msp.SET_MOTOR or len(payload) != msp.THROTTLES.size:
            return self.payloads.get(code)
        values = msp.THROTTLES.unpack(payload)
        for rotor, value in zip(ROTOR_OF_OUTPUT, values, strict=True):
            throttle = (value - msp.STOP) / (msp.FULL_THROTTLE - msp.STOP)
            self._throttles[rotor] = min(max(throttle, 0.0), 1.0)
        return b""
