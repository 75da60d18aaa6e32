"""What every simulated board offers."""

from abc import ABC, abstractmethod

from agile_control.core.messages import Array, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError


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
        """The speeds [rad/s] that the motors head for. Call it once a tick."""

    def wrap_stamps(self) -> None:  # noqa: B027
        """Set the sample stamps to just before their counter wraps, if it ever does."""

    def watch(self, truth: Truth) -> None:  # noqa: B027
        """Show the vehicle to the safety pilot, if there is one. Its arrays stay current."""

    def set_switch(self, name: str, active: bool) -> None:
        """Begin or end a fault of the safety pilot's radio."""
        raise InputError(f"--fault {name} needs a board with a radio")
