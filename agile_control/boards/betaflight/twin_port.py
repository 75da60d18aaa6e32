"""Betaflight's end of an MSP port, and the replies that both simulated Betaflights give."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.sensors import RPM

# Betaflight's own facts, not the configuration's: a wrong setting must show in the flight.
ROTOR_OF_OUTPUT = (2, 1, 3, 0)  # its QUADX is RR, FR, RL, FL
IDENTITY = {
    msp.API_VERSION: bytes((0, 1, 48)),
    msp.FC_VERSION: bytes((26, 6, 1)),
    msp.ACTIVE_SENSORS: bytes((13, 12)),  # an ICM-42688-P
}
_ACCEL_COUNTS = 2048 / 9.80665  # per m/s^2
_GYRO_COUNTS = 32768 / math.radians(2000)  # per rad/s
_IMU_COUNTS = (_ACCEL_COUNTS,) * 3 + (_GYRO_COUNTS,) * 3
_TRIM = 40  # counts by which calibration has moved the sensors' limits
_LONGEST_QUEUE = 28  # requests that fit the port's buffer


class MspPort:
    """Answers in order. Each sample is given out once, so a request may wait for the next.

    `answer` gives the payload for any other request's code and payload, or None for an unknown one.
    """

    def __init__(self, period: float, answer: Callable[[int, bytes], bytes | None]) -> None:
        self._answer = answer
        self._deframer = msp.Deframer(msp.REQUEST)
        self._requests: deque[tuple[int, bytes]] = deque(maxlen=_LONGEST_QUEUE)
        self._has_sample = False
        self._readings: dict[int, bytes] = {}
        self._step = msp.ALL_INVALID * period  # the invalid share is counted over the last second
        self._rpm, self._invalid = [0] * 4, [0.0] * 4

    def new_sample(self, imu: Sequence[float], speeds: Sequence[float], voltage: float) -> bytes:
        """Take accelerometer and gyro, and rotor speeds. Returns the replies that were waiting."""
        # As on the real board, a saturated sensor wraps to the other sign.
        scaled = (value * scale for value, scale in zip(imu, _IMU_COUNTS, strict=True))
        counts = (_count(count, -32768 + _TRIM, 32767 + _TRIM) for count in scaled)
        self._readings = {
            msp.RAW_IMU: msp.IMU.pack(*((count + 32768) % 65536 - 32768 for count in counts)),
            msp.MOTOR_TELEMETRY: self._telemetry(speeds),
            msp.ANALOG: msp.BATTERY.pack(_count(100 * voltage, 0, 65535)),
        }
        self._has_sample = True
        return self._serve()

    def receive(self, data: bytes) -> bytes:
        """Take the computer's bytes. Returns the replies."""
        replies = b""
        for message in self._deframer.feed(data):
            code, payload = msp.unwrapped(*message)
            if code in (msp.SET_MOTOR, msp.SET_RAW_RC):  # a waiting sample must not delay these
                replies += self._reply(code, payload)
                continue
            if code == msp.MULTIPLE:  # the real board never falls behind, so only the newest waits
                self._requests = deque(
                    (each for each in self._requests if each[0] != code), _LONGEST_QUEUE
                )
            self._requests.append((code, payload))
            replies += self._serve()
        return replies

    def _serve(self) -> bytes:
        replies = b""
        while self._requests and (self._has_sample or self._requests[0][0] != msp.MULTIPLE):
            replies += self._reply(*self._requests.popleft())
        return replies

    def _reply(self, code: int, payload: bytes) -> bytes:
        if code == msp.MULTIPLE:
            self._has_sample = False
            parts = [self._payload(part, b"") or b"" for part in payload[:4]]
            answer: bytes | None = msp.join_replies(parts)[:255]
        else:
            answer = self._payload(code, payload)
        frame = msp.frame_2 if code > msp.VERSION_2 else msp.frame
        return frame(msp.ERROR if answer is None else msp.REPLY, code, answer or b"")

    def _payload(self, code: int, request: bytes) -> bytes | None:
        return self._readings.get(code) or self._answer(code, request)

    def _telemetry(self, speeds: Sequence[float]) -> bytes:
        """A silent speed controller, whose speed is NaN, leaves its last one in place."""
        for rotor, speed in enumerate(speeds):
            silent = math.isnan(speed)
            change = self._step if silent else -self._step
            self._invalid[rotor] = min(max(self._invalid[rotor] + change, 0), msp.ALL_INVALID)
            self._rpm[rotor] = self._rpm[rotor] if silent else _count(speed / RPM, 0, 2**31)
        pairs = ((self._rpm[rotor], round(self._invalid[rotor])) for rotor in ROTOR_OF_OUTPUT)
        return msp.MOTORS.pack(4, *(value for pair in pairs for value in pair))


def _count(value: float, low: int, high: int) -> int:
    return 0 if math.isnan(value) else round(min(max(value, low), high))
