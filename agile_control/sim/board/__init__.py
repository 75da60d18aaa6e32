"""The simulated flight controller board, and the cable that leads to it."""

from importlib import import_module

from agile_control.config.schema import Config
from agile_control.link import make_driver
from agile_control.link.health import LinkHealth
from agile_control.messages import Array, RotorCommand, Sensors
from agile_control.sim.board.cable import Cable
from agile_control.sim.board.device import Device

__all__ = ["Board", "Loopback", "make_board", "needs_bytes"]


class Board:
    """A device as the computer meets it: through a cable that may be noisy or cut."""

    def __init__(self, device: Device, cable: Cable) -> None:
        self._device = device
        self._cable = cable
        self._replies = b""  # held until the next sample, while the cable is faulty

    def emit(self, sensors: Sensors, now: float | None = None) -> bytes:
        """What reaches the computer at this sample. `now` [s] defaults to the sample's stamp."""
        data = self._device.emit(sensors, sensors.stamp if now is None else now)
        data, self._replies = self._replies + data, b""
        return self._cable.up(data)

    def receive(self, data: bytes, now: float) -> bytes:
        """Take the computer's bytes. Returns the device's reply, if it has one."""
        reply = self._device.receive(self._cable.down(data), now)
        if not self._cable.faulty:
            return reply
        self._replies += reply
        return b""

    def rotor_speed_commands(self, now: float) -> Array:
        """The speeds [rad/s] that the motors head for. Call it once a tick."""
        return self._device.rotor_speed_commands(now)

    def set_fault(self, name: str, active: bool, value: float | None = None) -> None:
        """Begin or end a link fault."""
        if name == "link-noise":
            self._cable.loss = value if active else None
        elif name == "link-loss":
            self._cable.cut = active
        elif name != "link-wrap":
            raise KeyError(f"{name} is no link fault")
        elif active:
            self._device.wrap_stamps()


class Loopback:
    """A board and the real driver joined in one process."""

    def __init__(self, config: Config, seed: int = 0, armed: bool = False) -> None:
        self.board = make_board(config, seed, armed)
        self.driver = make_driver(config, armed=armed)
        self.health = LinkHealth(config, self.driver.counters)
        self._now = 0.0

    def up(self, sensors: Sensors, now: float | None = None) -> list[Sensors]:
        """The samples that the driver gives out at this one: none, or several in a burst."""
        self._now = sensors.stamp if now is None else now
        data = self.board.emit(sensors, self._now)
        if request := self.driver.poll(self._now):
            data += self.board.receive(request, self._now)
        return self.driver.receive(data, self._now)

    def down(self, command: RotorCommand) -> None:
        """Send a command to the board."""
        if reply := self.board.receive(self.driver.encode(command), self._now):
            self.driver.receive(reply, self._now)


def make_board(config: Config, seed: int = 0, armed: bool = False) -> Board:
    """The board that `config.link` names. `armed` is for a start in mid-air."""
    return Board(_make_device(config, armed), Cable(1 / config.sample_rate, seed))


def needs_bytes(config: Config) -> bool:
    """Whether the board changes the flight even on a sound link, and so cannot be skipped."""
    return not _make_device(config, armed=False).is_transparent


def _make_device(config: Config, armed: bool) -> Device:
    module, _, name = config.link.board.simulated.partition(".")
    device: Device = getattr(import_module(f"{__name__}.{module}"), name)(config, armed)
    return device
