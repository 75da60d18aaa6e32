"""A board that answers MSP as a disarmed Betaflight does: throttle in, and no watchdog."""

from agile_control.boards import msp
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors
from agile_control.sim.board import msp_port
from agile_control.sim.board.device import Device
from agile_control.sim.board.motors import ThrottleMotors

_STATUS_SIZE = 24


class BetaflightDevice(Device):
    """`payloads` holds its reply to each request."""

    def __init__(self, config: Config, armed: bool) -> None:
        self.payloads = msp_port.IDENTITY | {msp.STATUS: bytes(_STATUS_SIZE)}
        self._motors = ThrottleMotors(config)
        self._port = msp_port.MspPort(self._answer)
        self._telemetry = msp_port.Telemetry(1 / config.sample_rate)
        self._throttles = [0.0] * 4

    def emit(self, sensors: Sensors, now: float) -> bytes:
        self.payloads |= {
            msp.RAW_IMU: msp_port.imu_payload(sensors.accel.tolist(), sensors.gyro.tolist()),
            msp.MOTOR_TELEMETRY: self._telemetry.payload(sensors.rotor_speeds.tolist()),
            msp.ANALOG: msp_port.battery_payload(sensors.voltage),
        }
        return self._port.new_sample()

    def receive(self, data: bytes, now: float) -> bytes:
        return self._port.receive(data)

    def rotor_speed_commands(self, now: float) -> Array:
        return self._motors.steady_speeds(self._throttles)

    def _answer(self, code: int, payload: bytes) -> bytes | None:
        if code != msp.SET_MOTOR or len(payload) != msp.THROTTLES.size:
            return self.payloads.get(code)
        values = msp.THROTTLES.unpack(payload)
        for rotor, value in zip(msp_port.ROTOR_OF_OUTPUT, values, strict=True):
            throttle = (value - msp.STOP) / (msp.FULL_THROTTLE - msp.STOP)
            self._throttles[rotor] = min(max(throttle, 0.0), 1.0)
        return b""
