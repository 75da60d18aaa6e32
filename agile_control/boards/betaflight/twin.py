"""A board that answers MSP as a disarmed Betaflight does: throttle in, and no watchdog."""

import math
from collections import deque

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.sensors import RPM
from agile_control.boards.twin.device import Device
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors

# Betaflight's own facts, not the configuration's: a wrong setting must show in the flight.
ROTOR_OF_OUTPUT = (2, 1, 3, 0)  # its QUADX is RR, FR, RL, FL
_IMU_COUNTS = (2048 / 9.80665,) * 3 + (32768 / math.radians(2000),) * 3  # per m/s^2 and rad/s
_TRIM = 40  # counts by which calibration has moved the sensors' limits
_LONGEST_QUEUE = 28  # requests that fit the port's buffer


class BetaflightDevice(Device):
    """Answers in order. Each sample is given out once, so a request may wait for the next."""

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed)
        self.payloads = {  # its reply to each request
            msp.API_VERSION: bytes((0, 1, 48)),
            msp.FC_VERSION: bytes((26, 6, 1)),
            msp.ACTIVE_SENSORS: bytes((13, 12)),  # an ICM-42688-P
            msp.STATUS: bytes(24),
        }
        self._deframer, self._is_unread = msp.Deframer(msp.REQUEST), False
        self._requests: deque[tuple[int, bytes]] = deque(maxlen=_LONGEST_QUEUE)
        self._outputs, self._rpm, self._invalid = [0.0] * 4, [0] * 4, [0.0] * 4

    def emit(self, sensors: Sensors, now: float) -> bytes:
        imu = sensors.accel.tolist() + sensors.gyro.tolist()
        return self._offer(imu, sensors.rotor_speeds, sensors.voltage)

    def receive(self, data: bytes, now: float) -> bytes:
        replies = b""
        for code, payload in self._deframer.feed(data):
            if code in (msp.SET_MOTOR, msp.SET_RAW_RC):  # a waiting sample must not delay these
                replies += self._reply(code, payload)
                continue
            # The real board never falls behind, so only the newest request for a sample waits.
            if code == msp.MULTIPLE and (code, payload) in self._requests:
                self._requests.remove((code, payload))
            self._requests.append((code, payload))
            replies += self._serve()
        return replies

    def rotor_speed_commands(self, now: float) -> Array:
        return self._motors.steady_speeds(self._outputs)

    def _offer(self, imu: list[float], speeds: Array, voltage: float) -> bytes:
        """Take a sample, with accelerometer and gyro. Returns the replies that were waiting."""
        # As on the real board, a saturated sensor wraps to the other sign.
        pairs = zip(imu, _IMU_COUNTS, strict=True)
        counts = [_count(value * scale, _TRIM - 32768, _TRIM + 32767) for value, scale in pairs]
        self.payloads[msp.RAW_IMU] = msp.IMU.pack(*[(n + 32768) % 65536 - 32768 for n in counts])
        self.payloads[msp.ANALOG] = msp.BATTERY.pack(_count(100 * voltage, 0, 65535))
        self.payloads[msp.MOTOR_TELEMETRY] = self._telemetry(speeds.tolist())
        self._is_unread = True
        return self._serve()

    def _serve(self) -> bytes:
        replies = b""
        while self._requests and (self._is_unread or self._requests[0][0] != msp.MULTIPLE):
            replies += self._reply(*self._requests.popleft())
        return replies

    def _reply(self, code: int, payload: bytes) -> bytes:
        if code == msp.MULTIPLE:
            self._is_unread, parts = False, [self._answer(part, b"") or b"" for part in payload[:4]]
            joined = b"".join([bytes((len(part),)) + part for part in parts])
            return msp.frame(msp.REPLY, code, joined[:255])
        answer = self._answer(code, payload)
        return msp.frame(msp.ERROR if answer is None else msp.REPLY, code, answer or b"")

    def _answer(self, code: int, payload: bytes) -> bytes | None:
        """The payload of the reply; None if the request is unknown."""
        if code != msp.SET_MOTOR or len(payload) != msp.THROTTLES.size:
            return self.payloads.get(code)
        for rotor, pulse in zip(ROTOR_OF_OUTPUT, msp.THROTTLES.unpack(payload), strict=True):
            self._outputs[rotor] = min(max((pulse - 1000) / 1000, 0.0), 1.0)
        return b""

    def _telemetry(self, speeds: list[float]) -> bytes:
        """A silent speed controller, whose speed is NaN, leaves its last one in place."""
        fields, step = [], msp.ALL_INVALID * self._period  # the invalid share is of the last second
        for rotor in ROTOR_OF_OUTPUT:
            if math.isnan(speeds[rotor]):
                self._invalid[rotor] = min(self._invalid[rotor] + step, msp.ALL_INVALID)
            else:
                self._invalid[rotor] = max(self._invalid[rotor] - step, 0)
                self._rpm[rotor] = _count(speeds[rotor] / RPM, 0, 2**31)
            fields += [self._rpm[rotor], round(self._invalid[rotor])]
        return msp.MOTORS.pack(4, *fields)


def _count(value: float, low: int, high: int) -> int:
    return 0 if math.isnan(value) else round(min(max(value, low), high))
