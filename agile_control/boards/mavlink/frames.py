"""MAVLink 2 on a serial line. pymavlink packs and checks the messages."""

from collections.abc import Collection
from typing import Any

from pymavlink.dialects.v20 import common as mav

_START = b"\xfd"
_HEADER, _CHECKSUM, _SIGNATURE = 10, 2, 13  # bytes
_SIGNED = 1  # the only flag that a frame may have


class Codec:
    """One end of the line. Only the messages whose numbers are `wanted` are decoded.

    pymavlink's own reader trusts a damaged length, and loses the good frames behind it.
    """

    def __init__(self, system: int, component: int, wanted: Collection[int]) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.missed = 0  # frames of our autopilot, by their sequence numbers
        self._next_number: int | None = None
        self.pending = b""  # never more than one frame
        self._wanted = frozenset(wanted)
        self._mav = mav.MAVLink(None, system, component)

    def join(self, system: int) -> None:
        """Speak as a part of this system from now on."""
        self._mav.srcSystem = system

    def pack(self, message: mav.MAVLink_message) -> bytes:
        """A message as it goes on the wire."""
        data = message.pack(self._mav)
        self._mav.seq = (self._mav.seq + 1) % 256
        return data

    def feed(self, data: bytes) -> list[Any]:
        """The wanted messages that `data` completes, however the stream is cut up."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while (start := stream.find(_START, searched)) >= 0 and len(stream) >= start + _HEADER:
            size, flags = stream[start + 1 : start + 3]
            number = int.from_bytes(stream[start + 7 : start + _HEADER], "little")
            kind = mav.mavlink_map.get(number)
            end = start + _HEADER + size + _CHECKSUM + _SIGNATURE * flags
            searched = start + 1
            if flags > _SIGNED or stream[start + 3]:
                continue
            if len(stream) < end:
                if kind is None and start > good_until:
                    continue  # more likely junk than a dialect's message
                break
            if number in self._wanted:
                try:
                    messages.append(self._mav.decode(bytearray(stream[start:end])))
                except mav.MAVError:
                    continue
            elif stream[end : end + 1] not in (_START, b""):
                continue
            sequence, *source = stream[start + 4 : start + 7]
            if source == [self._mav.srcSystem, mav.MAV_COMP_ID_AUTOPILOT1]:
                if self._next_number is not None:
                    self.missed += (sequence - self._next_number) % 256
                self._next_number = sequence + 1
            self.damaged += start > good_until
            searched = good_until = end
        if start < 0:
            start = len(stream)
        self.damaged += start > good_until
        self.pending = stream[start:]
        return messages
