"""The simulated flight controller board, and the cable that leads to it."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from agile_control.boards.driver import make_driver
from agile_control.boards.health import LinkHealth
from agile_control.boards.twin.device import Device
from agile_control.boards.twin.sitl import Build, Sitl
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.errors import InputError
from agile_control.sim.cable import Cable

__all__ = ["Board", "Build", "Loopback", "checked_adapter", "make_board", "needs_bytes"]
_HEAD_START = 0.9  # s


class Board:
    """A device as the computer meets it: through a cable that may be noisy or cut."""

    def __init__(self, device: Device, cable: Cable) -> None:
        self.device = device
        self.rotor_speed_commands, self.watch = device.rotor_speed_commands, device.watch
        self._cable = cable
        self._replies = b""  # held until the next sample, while the cable is faulty

    def emit(self, sensors: Sensors, now: float | None = None) -> bytes:
        """What reaches the computer at this sample. `now` [s] defaults to the sample's stamp."""
        data = self.device.emit(sensors, sensors.stamp if now is None else now)
        data, self._replies = self._replies + data, b""
        return self._cable.up(data)

    def receive(self, data: bytes, now: float) -> bytes:
        """Take the computer's bytes. Returns the device's reply, if it has one."""
        reply = self.device.receive(self._cable.down(data), now)
        if not self._cable.faulty:
            return reply
        self._replies += reply
        return b""

    def set_fault(self, name: str, active: bool, value: float | None = None) -> None:
        """Begin or end a link fault."""
        if name == "link-noise":
            self._cable.loss = value if active else None
        elif name == "link-loss":
            self._cable.cut = active
        elif name.startswith("radio-"):
            self.device.set_switch(name, active)
        elif name != "link-wrap":
            raise KeyError(f"{name} is no link fault")
        elif active:
            self.device.wrap_stamps()


class Loopback:
    """A board and the real driver joined in one process.

    The driver asks a twin its questions in the moments before the first sample.
    """

    def __init__(
        self, config: Config, seed: int = 0, armed: bool = False, firmware: Build | None = None
    ) -> None:
        self.board = make_board(config, seed, armed, firmware)
        self.driver = make_driver(config, armed=armed)
        self.health = LinkHealth(config, self.driver.counters)
        self._period = 1 / config.sample_rate
        self._now = math.nan

    def up(self, sensors: Sensors, now: float | None = None) -> list[Sensors]:
        """The samples that the driver gives out at this one: none, or several in a burst."""
        now = sensors.stamp if now is None else now
        if math.isnan(self._now) and not self.board.device.boot_time:
            self._introduce(sensors, now)
        self._now = now
        return self.driver.receive(self._bytes_up(sensors, now), now)

    def down(self, command: RotorCommand) -> None:
        """Send a command to the board."""
        if reply := self.board.receive(self.driver.encode(command), self._now):
            self.driver.receive(reply, self._now)

    def problem(self, now: float) -> str:
        """What the bridge would report."""
        health = self.health.look(now)
        return self.driver.problem or health

    def _bytes_up(self, sensors: Sensors, now: float) -> bytes:
        data = self.board.emit(sensors, now)
        if request := self.driver.poll(now):
            data += self.board.receive(request, now)
        return data

    def _introduce(self, sensors: Sensors, now: float) -> None:
        early, data = max(now - _HEAD_START, 0.0), b""
        while not self.driver.is_ready and early < now - self._period:
            self.driver.receive(data, early)
            if not self.driver.is_ready:
                data = self._bytes_up(replace(sensors, stamp=early), early)
            early += self._period


def make_board(
    config: Config, seed: int = 0, armed: bool = False, firmware: Build | None = None
) -> Board:
    """The board that `config.link` names: its twin, or else its real `firmware`.

    `armed` is for a start in mid-air.
    """
    if firmware:
        device: Device = checked_adapter(config, firmware, armed)(config, firmware)
    else:
        device = _make_device(config, armed)
    return Board(device, Cable(1 / config.sample_rate, seed))


def checked_adapter(
    config: Config, firmware: Build, armed: bool = False
) -> Callable[[Config, Build], Sitl]:
    """What runs this build as the configuration's board. Raises `InputError` if nothing can."""
    if not (name := config.link.board.sitl(config.link)):
        raise InputError(
            f"--firmware does not work with link.protocol {config.link.protocol}: set it to"
            " betaflight-rates or mavlink"
        )
    if armed:
        raise InputError("--firmware has to boot on the ground: leave out --start reference")
    adapter = pkgutil.resolve_name(name)
    adapter.check(firmware)
    return cast(Callable[[Config, Build], Sitl], adapter)


def needs_bytes(config: Config) -> bool:
    """Whether the board changes the flight even on a sound link, and so cannot be skipped."""
    return not _make_device(config, armed=False).is_transparent


def _make_device(config: Config, armed: bool) -> Device:
    device: Device = pkgutil.resolve_name(config.link.board.twin)(config, armed)
    return device
