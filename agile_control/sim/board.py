"""The simulated flight controller board, and the cable that leads to it."""

import math
import pkgutil
import random
from dataclasses import replace
from typing import Any

from agile_control.boards.driver import make_driver
from agile_control.boards.twin.device import Device
from agile_control.boards.twin.sitl import Build
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError

_HEAD_START = 0.9  # s
_BURST = 0.016  # s for which a USB adapter holds back its input
_JUNK_CHANCE = 0.02  # before each frame
_LONGEST_JUNK = 40  # bytes
_PIECE = 5  # bytes that come ahead of a burst, splitting its first frame
_SWITCHES = {"radio-takeover": "takes_over", "radio-kill": "kills", "radio-off": "radio_is_off"}


class Board:
    """The board that `config.link` names, through a cable that may be noisy or cut.

    It is the twin, or else the real `firmware`. `armed` is for a start in mid-air.
    """

    def __init__(
        self, config: Config, seed: int = 0, armed: bool = False, firmware: Build | None = None
    ) -> None:
        if firmware:
            self.device: Device = checked_adapter(config, firmware, armed)(config, firmware)
        else:
            self.device = _twin(config)(config, armed)
        self.rotor_speed_commands = self.device.rotor_speed_commands
        self._loss: float | None = None  # share of frames dropped or damaged, on a noisy cable
        self._is_cut, self._random = False, random.Random(seed)
        self._burst_ticks, self._ticks_held = max(round(_BURST * config.sample_rate), 1), 0
        self._replies = self._held = b""  # until the next sample, and until the next burst

    def watch(self, truth: Truth, sensors: Sensors) -> None:
        """Show the vehicle to the safety pilot, and its sensors to the board. Both stay current."""
        self.device.sensors = sensors
        if hasattr(self.device, "pilot"):
            self.device.pilot.truth = truth

    def emit(self, sensors: Sensors, now: float | None = None) -> bytes:
        """What reaches the computer at this sample. `now` [s] defaults to the sample's stamp."""
        data = self._replies + self.device.emit(sensors, sensors.stamp if now is None else now)
        self._held = b"" if self._is_cut else self._held + self._carried(data)
        self._ticks_held += not self._is_cut
        if self._loss is None or self._ticks_held >= self._burst_ticks:
            size, self._ticks_held = len(self._held), 0
        else:
            size = _PIECE if self._ticks_held == 1 else 0
        arrived, self._held, self._replies = self._held[:size], self._held[size:], b""
        return arrived

    def receive(self, data: bytes, now: float) -> bytes:
        """Take the computer's bytes. Returns the device's reply, unless a fault holds it back."""
        reply = self.device.receive(b"" if self._is_cut else self._carried(data), now)
        if self._loss is None and not self._is_cut:
            return reply
        self._replies += reply
        return b""

    def set_fault(self, name: str, active: bool, value: float | None = None) -> None:
        """Begin or end a link fault."""
        if name == "link-noise":
            self._loss = value if active else None
        elif name == "link-loss":
            self._is_cut = active
        elif name != "link-wrap":
            setattr(self.device.pilot, _SWITCHES[name], active)
        elif active:
            self.device.wrap_stamps()

    def _carried(self, data: bytes) -> bytes:
        if self._loss is None or not data:
            return data
        chance = self._random
        if chance.random() < self._loss:
            place = chance.randrange(1, max(len(data) - 1, 2))
            flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in data[place : place + 1])
            data = chance.choice((b"", data[:place], data[:place] + flipped + data[place + 1 :]))
        if chance.random() < _JUNK_CHANCE:
            data = chance.randbytes(chance.randint(1, _LONGEST_JUNK)) + data
        return data


class Loopback:
    """A `Board` and the real driver joined in one process."""

    def __init__(
        self, config: Config, seed: int = 0, armed: bool = False, firmware: Build | None = None
    ) -> None:
        self.board = Board(config, seed, armed, firmware)
        self.driver = make_driver(config, armed=armed)
        self._period, self._now = 1 / config.sample_rate, math.nan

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
        link_problem = self.driver.link_problem(now)
        return self.driver.problem or link_problem

    def _bytes_up(self, sensors: Sensors, now: float) -> bytes:
        data, request = self.board.emit(sensors, now), self.driver.poll(now)
        return data + self.board.receive(request, now) if request else data

    def _introduce(self, sensors: Sensors, now: float) -> None:
        """The driver asks a twin its questions in the moments before the first sample."""
        early, data = max(now - _HEAD_START, 0.0), b""
        while not self.driver.is_ready and early < now - self._period:
            self.driver.receive(data, early)
            if not self.driver.is_ready:
                data = self._bytes_up(replace(sensors, stamp=early), early)
            early += self._period


def checked_adapter(config: Config, firmware: Build, armed: bool = False) -> Any:
    """The `Sitl` class that runs this build as the board. Raises `InputError` if none can."""
    if not (name := config.link.board.sitl(config.link)):
        raise InputError(
            f"--firmware does not work with link.protocol {config.link.protocol}: set it to"
            " betaflight-rates or mavlink"
        )
    if armed:
        raise InputError("--firmware has to boot on the ground: leave out --start reference")
    (adapter := pkgutil.resolve_name(name)).check(firmware)
    return adapter


def needs_bytes(config: Config) -> bool:
    """Whether the board changes the flight even on a sound link, and so cannot be skipped."""
    return not _twin(config).is_transparent


def _twin(config: Config) -> type[Device]:
    return pkgutil.resolve_name(config.link.board.twin(config.link))
