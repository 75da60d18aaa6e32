"""A board of the agile protocol whose motors are perfectly speed-controlled."""

import math

import numpy as np

from agile_control.boards.agile import protocol
from agile_control.boards.agile.twin_device import AgileDevice
from agile_control.boards.agile.twin_firmware import FirmwareDevice
from agile_control.config.schema import Config
from agile_control.core.messages import Array

_CLOCK_SLACK = 10_000  # us by which a reading of the clock may be older than an earlier call's


def _since(then: int, now: int) -> int:
    ahead = (then - now) % protocol.CLOCK_WRAP
    return 0 if ahead <= _CLOCK_SLACK else protocol.CLOCK_WRAP - ahead


def make_device(config: Config, armed: bool) -> AgileDevice:
    """The board of the agile protocol that `link.simulated_board` names."""
    if config.link.simulated_board == "firmware":
        return FirmwareDevice(config, armed)
    return IdealDevice(config, armed)


class IdealDevice(AgileDevice):
    """The rules of docs/serial-protocol.md in Python. Tests hold the C library to the same."""

    is_transparent = True

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__()
        self._watchdog = round(config.link.watchdog * 1e6)  # us
        self._deframer = protocol.Deframer()
        self._speeds = np.zeros(4)
        self._may_arm = armed
        self._flags = 0
        self._sequence = self._command_sequence = self._commands_lost = 0
        self._command_time = 0  # us
        self._round_trip = protocol.NO_ROUND_TRIP

    def _encode(self, stamp: int, now: int, readings: tuple[float, ...]) -> bytes:
        self._watch(now)
        self._sequence = (self._sequence + 1) % protocol.SEQUENCE_WRAP
        round_trip, self._round_trip = self._round_trip, protocol.NO_ROUND_TRIP
        return protocol.encode_sample(
            protocol.Sample(
                self._sequence, self._flags, stamp, now, round_trip, self._commands_lost, readings
            )
        )

    def receive(self, data: bytes, now: float) -> bytes:
        clock = protocol.microseconds(now)
        self._watch(clock)
        for body in self._deframer.feed(data):
            if command := protocol.decode_command(body):
                self._obey(command, clock)
        return b""

    def rotor_speed_commands(self, now: float) -> Array:
        self._watch(protocol.microseconds(now))
        return self._speeds

    def _obey(self, command: protocol.Command, now: int) -> None:
        age = _since(command.answers, now)
        self._round_trip = min(age, protocol.NO_ROUND_TRIP)
        if not command.flags & protocol.ARMED:
            self._stop(may_arm=True, flags=0)
            return
        sound = all(0 <= speed < math.inf for speed in command.speeds)
        if not (self._may_arm and sound and age <= self._watchdog):
            return
        if self._flags & protocol.ARMED:
            missed = command.sequence - self._command_sequence - 1
            self._commands_lost = (self._commands_lost + missed) % protocol.SEQUENCE_WRAP
        self._flags = protocol.ARMED
        self._command_sequence, self._command_time = command.sequence, now
        self._speeds[:] = command.speeds

    def _watch(self, now: int) -> None:
        silence = _since(self._command_time, now)
        if self._flags & protocol.ARMED and silence > self._watchdog:
            self._stop(may_arm=False, flags=protocol.WATCHDOG_TRIPPED)

    def _stop(self, may_arm: bool, flags: int) -> None:
        self._may_arm, self._flags = may_arm, flags
        self._speeds[:] = 0
