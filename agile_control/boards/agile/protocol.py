"""The frames of the agile protocol. docs/serial-protocol.md is their specification."""

import struct
import zlib
from typing import NamedTuple

from cobs import cobs

VERSION = 1
CLOCK_WRAP = 1 << 32  # us
SEQUENCE_WRAP = 1 << 16
NO_ROUND_TRIP = 0xFFFF
ARMED, WATCHDOG_TRIPPED = 1, 2  # flag bits
LONGEST_FRAME = 255  # bytes between delimiters, in any version of the protocol

_SAMPLE_KIND, _COMMAND_KIND = 1, 2
_SAMPLE = struct.Struct("<BBHBIIHH11f")
_COMMAND = struct.Struct("<BBHBI4f")
_CRC_SIZE = 4
_CRC_RESIDUE = 0x2144DF1C  # of any bytes followed by their own CRC-32
SAMPLE_FRAME_SIZE = _SAMPLE.size + _CRC_SIZE + 3  # with the COBS byte and both delimiters


class Sample(NamedTuple):
    """From the board."""

    sequence: int
    flags: int
    stamp: int  # us, when the IMU was read
    sent: int  # us, when the frame was written
    round_trip: int  # us, from a sample's `sent` until its command came
    commands_lost: int
    readings: tuple[float, ...]  # accelerometer (3), gyro (3), rotor speeds (4), voltage


class Command(NamedTuple):
    """To the board."""

    sequence: int
    flags: int
    answers: int  # us, `sent` of the sample that it answers
    speeds: tuple[float, ...]  # rad/s


def encode_sample(sample: Sample) -> bytes:
    """A sample as it goes on the wire."""
    return frame(_SAMPLE.pack(VERSION, _SAMPLE_KIND, *sample[:-1], *sample.readings))


def encode_command(command: Command) -> bytes:
    """A command as it goes on the wire."""
    return frame(_COMMAND.pack(VERSION, _COMMAND_KIND, *command[:-1], *command.speeds))


def decode_sample(body: bytes) -> Sample | None:
    """The sample in a frame's body, or None if it holds something else."""
    if len(body) != _SAMPLE.size or body[0] != VERSION or body[1] != _SAMPLE_KIND:
        return None
    fields = _SAMPLE.unpack(body)
    return Sample._make((*fields[2:8], fields[8:]))


def decode_command(body: bytes) -> Command | None:
    """The command in a frame's body, or None if it holds something else."""
    if len(body) != _COMMAND.size or body[0] != VERSION or body[1] != _COMMAND_KIND:
        return None
    fields = _COMMAND.unpack(body)
    return Command._make((*fields[2:5], fields[5:]))


def frame(body: bytes) -> bytes:
    """Checksum, stuff and delimit. The leading zero keeps earlier junk out of this frame."""
    return b"\0%b\0" % cobs.encode(body + zlib.crc32(body).to_bytes(_CRC_SIZE, "little"))


def microseconds(time: float) -> int:
    """A time [s] as the board's wrapping counter."""
    return round(time * 1e6) % CLOCK_WRAP


def elapsed(earlier: int, later: int) -> int:
    """The signed time [us] between two readings of the board's wrapping counter."""
    return (later - earlier + CLOCK_WRAP // 2) % CLOCK_WRAP - CLOCK_WRAP // 2


class Deframer:
    """Finds the intact frames in a byte stream, however it is cut up."""

    def __init__(self) -> None:
        self.damaged = 0  # runs of bytes that were no frame
        self.pending = b""  # the unfinished frame; kept just long enough to tell it is too long

    def feed(self, data: bytes) -> list[bytes]:
        """The bodies of the frames that `data` completes."""
        runs = (self.pending + data).split(b"\0")
        self.pending = runs.pop()[: LONGEST_FRAME + 1]
        bodies = []
        for run in runs:
            if not run:
                continue
            if body := _checked_body(run):
                bodies.append(body)
            else:
                self.damaged += 1
        return bodies


def _checked_body(run: bytes) -> bytes:
    if len(run) > LONGEST_FRAME:
        return b""
    try:
        content: bytes = cobs.decode(run)
    except cobs.DecodeError:
        return b""
    return content[:-_CRC_SIZE] if zlib.crc32(content) == _CRC_RESIDUE else b""
