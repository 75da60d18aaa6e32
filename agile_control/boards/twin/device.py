"""What every simulated board offers."""

import math
from abc import ABC, abstractmethod

from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors


class Device(ABC):
    """A board without its cable. `armed` is for a start in mid-air."""

    is_transparent = False  # it passes samples and commands on unchanged
    step = math.inf  # s between calls of `rotor_speed_commands`, if that is less than a sample
    boot_time = 0.0  # s for which it runs on the floor before the computer is switched on
    pilot: SafetyPilot  # of a board with a radio

    def __init__(self, config: Config, armed: bool) -> None:
        self.sensors = Sensors(stamp=-math.inf)  # the simulator keeps them current at every step
        self._motors, self._is_armed = ThrottleMotors(config), armed
        self._period = min(self.step, 1 / config.sample_rate)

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

    def close(self) -> None:  # noqa: B027
        """End the firmware's process, if there is one."""
