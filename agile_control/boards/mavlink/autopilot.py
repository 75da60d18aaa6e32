"""Where PX4 and ArduPilot differ: modes, messages, and the parameters that make them safe."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agile_control.boards.driver import Objection, SettingsFile
from agile_control.config.schema import Config

Parameters = Mapping[str, float]
LONGEST_TIMEOUT = 0.5  # s for which an autopilot may fly on the last rates
QUICKEST_STREAM = 0.003  # s; neither firmware sends a message more often on a real board
HOLDS = "the last rates would be held for {:g} s if the computer failed"
NO_KILL, NO_TAKE_OVER = "the radio could not kill", "the radio could not take over"
NO_RADIO = "the flight would go on without the radio, and so without its kill"


class Autopilot(ABC):
    """Modes are HEARTBEAT's `custom_mode`. Axes are forward-right-down on the wire."""

    name: str
    imu_message: int
    other_streams: tuple[int, ...] = ()
    quick_streams: tuple[int, ...] = ()  # those that `rates_to_send` reads
    required: tuple[str, ...]  # parameters; a renamed one is OLD|NEW
    our_modes: frozenset[int]
    pilot_modes: frozenset[int]
    altitude_mode: int
    settings_file: SettingsFile | None = None
    mode_shift = 0  # bits from what DO_SET_MODE calls a mode
    failsafe_latches = True  # otherwise, set-points that return take the vehicle from the pilot

    @abstractmethod
    def imu(self, message: Any) -> list[float]:
        """Accelerometer [m/s^2] and gyro [rad/s], forward-left-up."""

    @abstractmethod
    def imu_period(self, parameters: Parameters) -> float:
        """The shortest time between IMU messages that may be asked for [s]."""

    def imu_delay(self, parameters: Parameters) -> float:
        """By which an IMU message's readings are older than its stamp [s]."""
        return 0.0

    def rates_to_send(
        self, wanted: Sequence[float], newest: Mapping[int, Any], parameters: Parameters
    ) -> Sequence[float]:
        """Those that give its rate loop the `wanted` ones [rad/s, forward-right-down]."""
        return wanted

    def parameter(self, message: Any) -> float:
        """The value in a PARAM_VALUE."""
        return float(message.param_value)

    @abstractmethod
    def is_killed(self, newest: Mapping[int, Any], parameters: Parameters) -> bool:
        """Whether the kill switch has stopped the motors, given the newest message of each kind."""

    @abstractmethod
    def throttle_curve(self, parameters: Parameters) -> tuple[float, float]:
        """The idle and the linearisation of `ThrustMap`."""

    @abstractmethod
    def objections(self, parameters: Parameters, config: Config) -> Iterator[Objection]:
        """All that is wrong, given every `required` parameter."""


def share(value: float) -> float:
    """The value, held between 0 and 1."""
    return min(max(value, 0.0), 1.0)
