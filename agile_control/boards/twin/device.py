"""What every simulated board offers."""

import math
from abc import ABC, abstractmethod

from agile_control.core.messages import Array, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError


class Device(ABC):
    """A board without its cable."""

    is_transparent = False  # it passes samples and commands on unchanged
    step = math.inf  # s between calls of `rotor_speed_commands`, if that is less than a sample
    boot_time = 0.0  # s for which it runs on the floor before the computer is switched on

    @abstractmethod
    def emit(self, sensors: Sensors, now: float) -> bytes:
        """Take a new sample. Returns what the board sends unasked."""

    @abstractmethod
    def receive(self, data: bytes, now: float) -> bytes:
        """Take bytes. Returns the reply to them."""

    @abstractmethod
    def rotor_speed_commands(self, now: float) -> Array:
        """The speeds [rad/s] that the motors head for. Call it once a tick."""

    def wrap_stamps(self) -> None:  # noqa: B027
        """Set the sample stamps to just before their counter wraps, if it ever does."""

    def watch(self, truth: Truth, sensors: Sensors | None = None) -> None:  # noqa: B027
        """Show the vehicle to the safety pilot, and its sensors to the board. Both stay current."""

    def close(self) -> None:  # noqa: B027
        """End the firmware's process, if there is one."""

    def set_switch(self, name: str, active: bool) -> None:
        """Begin or end a fault of the safety pilot's radio."""
        raise InputError(f"--fault {name} needs a board with a radio")
