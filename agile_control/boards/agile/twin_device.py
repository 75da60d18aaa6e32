"""What the two simulated boards of the agile protocol share."""

from abc import abstractmethod

import numpy as np

from agile_control.boards.agile import protocol
from agile_control.boards.twin.device import Device
from agile_control.core.messages import Sensors

_WRAP_NOTICE = 100_000  # us from the `link-wrap` fault until the counter wraps
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class AgileDevice(Device):
    """A board that speaks the agile protocol."""

    def __init__(self) -> None:
        self._stamp = self._stamp_offset = 0  # us

    def emit(self, sensors: Sensors, now: float) -> bytes:
        self._stamp = protocol.microseconds(sensors.stamp)
        values = np.concatenate(
            (sensors.accel, sensors.gyro, sensors.rotor_speeds, (sensors.voltage,))
        )
        readings = tuple(values.clip(-_FLOAT32_MAX, _FLOAT32_MAX).tolist())
        stamp = (self._stamp + self._stamp_offset) % protocol.CLOCK_WRAP
        return self._encode(stamp, protocol.microseconds(now), readings)

    @abstractmethod
    def _encode(self, stamp: int, now: int, readings: tuple[float, ...]) -> bytes:
        """The frame of one sample; times are in microseconds."""

    def wrap_stamps(self) -> None:
        self._stamp_offset = -self._stamp - _WRAP_NOTICE
