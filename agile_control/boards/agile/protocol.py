"""The computer's side of the agile protocol's frames, which docs/serial-protocol.md specifies."""

import struct
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from cobs import cobs

VERSION = 1
CLOCK_WRAP, SEQUENCE_WRAP = 1 << 32, 1 << 16
NO_ROUND_TRIP = 0xFFFF
ARMED, WATCHDOG_TRIPPED = 1, 2  # flag bits
LONGEST_FRAME = 255  # bytes between delimiters, in any version of the protocol

_SAMPLE_KIND, _COMMAND_KIND = 1, 2
_SAMPLE, _COMMAND = struct.Struct("<BBHBIIHH11f"), struct.Struct("<BBHBI4f")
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


def decode_sample(body: bytes) -> Sample | None:
    """The sample in a frame's body, or None if it holds something else."""
    if len(body) != _SAMPLE.size or body[0] != VERSION or body[1] != _SAMPLE_KIND:
        return None
    fields = _SAMPLE.unpack(body)
    return Sample._make((*fields[2:8], fields[8:]))


def encode_command(sequence: int, flags: int, answers: int, speeds: Sequence[float]) -> bytes:
    """`answers` is `sent` of the sample that it answers [us], and `speeds` are in rad/s."""
    return frame(_COMMAND.pack(VERSION, _COMMAND_KIND, sequence, flags, answers, *speeds))


def frame(body: bytes) -> bytes:
    """Checksum, stuff and delimit. The leading zero keeps earlier junk out of this frame."""
    return b"\0%b\0" % cobs.encode(body + zlib.crc32(body).to_bytes(_CRC_SIZE, "little"))


class Deframer:
    """Finds the intact frames in a byte stream, however it is cut up."""

    def __init__(self) -> None:
        self.damaged = 0  # runs of bytes that were no frame
        self.pending = b""  # the unfinished frame; kept just long enough to tell it is too long

    def feed(self, data: bytes) -> list[bytes]:
        """The bodies of the frames that `data` completes."""
        *runs, rest = (self.pending + data).split(b"\0")
        self.pending = rest[: LONGEST_FRAME + 1]
        bodies = [_checked_body(run) for run in runs if run]
        self.damaged += bodies.count(b"")
        return [*filter(None, bodies)]


def _checked_body(run: bytes) -> bytes:
    with suppress(cobs.DecodeError):
        if len(run) <= LONGEST_FRAME and zlib.crc32(content := cobs.decode(run)) == _CRC_RESIDUE:
            return content[:-_CRC_SIZE]
    return b""
