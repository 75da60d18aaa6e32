"""Where PX4 and ArduPilot differ: modes, messages, and the parameters that make them safe."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from agile_control.boards.mavlink.frames import Message
from agile_control.boards.objections import Objection, SettingsFile
from agile_control.config.schema import Config

LONGEST_TIMEOUT = 0.5  # s for which an autopilot may fly on the last rates
QUICKEST_STREAM = 0.003  # s; neither firmware sends a message more often on a real board
NO_KILL, NO_TAKE_OVER = "the radio could not kill", "the radio could not take over"
NO_HAND_OVER = "the radio could not hand over"
NO_RADIO = "the flight would go on without the radio, and so without its kill"


class Autopilot(ABC):
    """Modes are HEARTBEAT's `custom_mode`. Axes are forward-right-down on the wire."""

    name: str
    imu_message: str
    other_streams: tuple[str, ...] = ()
    quick_streams: tuple[str, ...] = ()  # those that `rates_to_send` reads
    required: tuple[str, ...]  # parameters; a renamed one is OLD|NEW
    our_modes: frozenset[int]
    pilot_modes: frozenset[int]
    altitude_mode: int
    settings_file: SettingsFile
    line: str  # of that file, with `name`, `value` and MAVLink's number of its `kind`
    mode_shift = 0  # bits from what DO_SET_MODE calls a mode
    failsafe_latches = True  # otherwise, set-points that return take the vehicle from the pilot

    def __init__(self) -> None:
        self.parameters: dict[str, float] = {}
        self.newest: dict[str, Message] = {}  # message of each kind

    @property
    def missing(self) -> list[str]:
        """Those of the `required` parameters that it has not told."""
        known = self.parameters.keys()
        return [name for name in self.required if known.isdisjoint(name.split("|"))]

    @abstractmethod
    def imu(self, message: Message) -> list[float]:
        """Accelerometer [m/s^2] and gyro [rad/s], forward-left-up."""

    @abstractmethod
    def imu_timing(self) -> tuple[float, float]:
        """The least time between IMU messages, and by which readings precede their stamp [s]."""

    def rates_to_send(self, wanted: Sequence[float]) -> Sequence[float]:
        """Those that give its rate loop the `wanted` ones [rad/s, forward-right-down]."""
        return wanted

    def parameter(self, message: Message) -> float:
        """The value in a PARAM_VALUE."""
        return message.param_value

    @abstractmethod
    def is_killed(self) -> bool:
        """Whether the kill switch has stopped the motors."""

    @abstractmethod
    def throttle_curve(self) -> tuple[float, float]:
        """The idle and the linearisation of `ThrustMap`."""

    @abstractmethod
    def objections(self, config: Config) -> Iterator[Objection]:
        """All that is wrong, once no parameter is `missing`."""

    def _share(self, name: str) -> float:
        return min(max(self.parameters[name], 0.0), 1.0)

    def _set(self, name: str, value: float, detail: str, note: str = "") -> Objection:
        """An objection that a setting answers. The type of `value` must be the parameter's."""
        line = self.line.format(name=name, value=value, kind=6 if isinstance(value, int) else 9)
        return Objection(detail, f"set {name} to {value:g}{note}", lines=(line,))
