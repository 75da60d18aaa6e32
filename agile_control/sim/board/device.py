"""What every simulated board offers, and what those of the agile protocol share."""

from abc import ABC, abstractmethod

import numpy as np

from agile_control.boards import protocol
from agile_control.core.messages import Array, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError

_WRAP_NOTICE = 100_000  # us from the `link-wrap` fault until the counter wraps
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Device(ABC):
    """A board without its cable."""

    is_transparent = False  # it passes samples and commands on unchanged

    @abstractmethod
    def emit(self, sensors: Sensors, now: float) -> bytes:
        """Take a new sample. Returns what the board sends unasked."""

    @abstractmethod
    def receive(self, data: bytes, now: float) -> bytes:
        """Take bytes. Returns the reply to them."""

    @abstractmethod
    def rotor_speed_commands(self, now: float) -> Array:
        """The speeds [rad/s] that the motors head for."""

    def wrap_stamps(self) -> None:  # noqa: B027
        """Set the sample stamps to just before their counter wraps, if it ever does."""

    def watch(self, truth: Truth) -> None:  # noqa: B027
        """Show the vehicle to the safety pilot, if there is one."""

    def set_switch(self, name: str, active: bool) -> None:
        """Begin or end a fault of the safety pilot's radio."""
        raise InputError(f"--fault {name} needs a board with a radio")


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
