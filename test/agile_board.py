"""The board's side of docs/serial-protocol.md in Python. The C library is held to the same."""

import math
import struct
from typing import NamedTuple

import numpy as np

from agile_control.boards.agile import protocol

CLOCK_SLACK = 10_000  # us by which a reading of the clock may be older than an earlier call's
SAMPLE, COMMAND = struct.Struct("<BBHBIIHH11f"), struct.Struct("<BBHBI4f")
FLOAT32_MAX = float(np.finfo(np.float32).max)


class Command(NamedTuple):
    sequence: int
    flags: int
    answers: int
    speeds: tuple[float, ...]


def encode_sample(sample):
    return protocol.frame(SAMPLE.pack(1, 1, *sample[:-1], *sample.readings))


def decode_command(body):
    if len(body) != COMMAND.size or body[:2] != b"\1\2":
        return None
    fields = COMMAND.unpack(body)
    return Command(*fields[2:5], fields[5:])


def microseconds(time):
    return round(time * 1e6) % protocol.CLOCK_WRAP


def since(then, now):
    ahead = (then - now) % protocol.CLOCK_WRAP
    return 0 if ahead <= CLOCK_SLACK else protocol.CLOCK_WRAP - ahead


class PythonBoard:
    """Its motors are perfectly speed-controlled."""

    def __init__(self, config, armed):
        self._watchdog, self._deframer = round(config.link.watchdog * 1e6), protocol.Deframer()
        self._sequence = self._command_sequence = self._commands_lost = self._command_time = 0
        self._round_trip = protocol.NO_ROUND_TRIP
        self._stop(may_arm=armed, flags=0)

    def emit(self, sensors, now):
        values = np.r_[sensors.accel, sensors.gyro, sensors.rotor_speeds, sensors.voltage]
        self._watch(now := microseconds(now))
        self._sequence = (self._sequence + 1) % protocol.SEQUENCE_WRAP
        trip, self._round_trip = self._round_trip, protocol.NO_ROUND_TRIP
        head = self._sequence, self._flags, microseconds(sensors.stamp), now, trip
        readings = values.clip(-FLOAT32_MAX, FLOAT32_MAX).tolist()
        return encode_sample(protocol.Sample(*head, self._commands_lost, readings))

    def receive(self, data, now):
        self._watch(now := microseconds(now))
        for command in filter(None, map(decode_command, self._deframer.feed(data))):
            self._obey(command, now)

    def rotor_speed_commands(self, now):
        self._watch(microseconds(now))
        return self._speeds

    def _obey(self, command, now):
        age = since(command.answers, now)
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
        self._flags, self._speeds = protocol.ARMED, np.array(command.speeds)
        self._command_sequence, self._command_time = command.sequence, now

    def _watch(self, now):
        if self._flags & protocol.ARMED and since(self._command_time, now) > self._watchdog:
            self._stop(may_arm=False, flags=protocol.WATCHDOG_TRIPPED)

    def _stop(self, may_arm, flags):
        self._may_arm, self._flags, self._speeds = may_arm, flags, np.zeros(4)
