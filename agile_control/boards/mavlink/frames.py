"""MAVLink 2 on a serial line. pymavlink packs and checks the messages."""

import inspect
from functools import cache
from typing import Any

from pymavlink.dialects.v20 import common as mav

NUMBERS = {kind.msgname: number for number, kind in mav.mavlink_map.items()}
EVEN_IN_FLIGHT = 21196  # the second parameter of a forced disarming
_AUTOPILOT = mav.MAV_COMP_ID_AUTOPILOT1
_START = b"\xfd"
_HEADER, _CHECKSUM, _SIGNATURE = 10, 2, 13  # bytes
_SIGNED = 1  # the only flag that a frame may have


def is_armed(heartbeat: Any) -> bool:
    """What a HEARTBEAT says of that."""
    return bool(heartbeat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)


@cache
def _defaults(name: str, system: int) -> dict[str, int]:
    fields = inspect.signature(mav.mavlink_map[NUMBERS[name]]).parameters.values()
    known = {"target_system": system, "target_component": _AUTOPILOT, "mavlink_version": 3}
    return {each.name: known.get(each.name, 0) for each in fields if each.default is each.empty}


class Codec:
    """One end of the line. Only the messages whose names are `wanted` are decoded.

    pymavlink's own reader trusts a damaged length, and loses the good frames behind it.
    """

    def __init__(self, system: int, component: int, *wanted: str) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.missed = 0  # frames of our autopilot, by their sequence numbers
        self.pending = b""  # never more than one frame
        self.system = 1  # our autopilot's
        self._next_number: int | None = None
        self._wanted = {NUMBERS[name] for name in wanted}
        self._mav = mav.MAVLink(None, system, component)

    def join(self, system: int) -> None:
        """Speak as a part of this system from now on."""
        self._mav.srcSystem = self.system = system

    def pack(self, name: str, /, **fields: Any) -> bytes:
        """A message on the wire. Its other fields are zero, but for our autopilot's address."""
        message = mav.mavlink_map[NUMBERS[name]](**_defaults(name, self.system) | fields)
        data = message.pack(self._mav)
        self._mav.seq = (self._mav.seq + 1) % 256
        return data

    def command(self, command: int, first: float = 0.0, second: float = 0.0) -> bytes:
        """COMMAND_LONG, with its first two parameters."""
        return self.pack("COMMAND_LONG", command=command, param1=first, param2=second)

    def feed(self, data: bytes) -> list[Any]:
        """The wanted messages that `data` completes, however the stream is cut up."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while (start := stream.find(_START, searched)) >= 0 and len(stream) >= start + _HEADER:
            size, flags = stream[start + 1 : start + 3]
            number = int.from_bytes(stream[start + 7 : start + _HEADER], "little")
            end = start + _HEADER + size + _CHECKSUM + _SIGNATURE * flags
            searched = start + 1
            if flags > _SIGNED or stream[start + 3]:
                continue
            if len(stream) < end:
                if number not in mav.mavlink_map and start > good_until:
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
            if source == [self.system, _AUTOPILOT]:
                if self._next_number is not None:
                    self.missed += (sequence - self._next_number) % 256
                self._next_number = sequence + 1
            self.damaged += start > good_until
            searched = good_until = end
        start = len(stream) if start < 0 else start
        self.damaged += start > good_until
        self.pending = stream[start:]
        return messages
