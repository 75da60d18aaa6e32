"""MAVLink 2 on a serial line. pymavlink packs and checks the messages."""

import inspect
from functools import cache
from typing import Any

from pymavlink.dialects.v20 import common as mav

Message = Any  # one of pymavlink's, with its name in `msgname`
KINDS = {kind.msgname: kind for kind in mav.mavlink_map.values()}
AUTOPILOT = mav.MAV_COMP_ID_AUTOPILOT1
EVEN_IN_FLIGHT = 21196  # the second parameter of a forced disarming
_START = b"\xfd"
_HEADER, _CHECKSUM, _SIGNATURE = 10, 2, 13  # bytes
_SIGNED = 1  # the only flag that a frame may have


def is_armed(heartbeat: Message) -> bool:
    """What a HEARTBEAT says of that."""
    return bool(heartbeat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)


@cache
def _blank(name: str, system: int) -> dict[str, Any]:
    """The fields for which pymavlink has no default."""
    known = {"target_system": system, "target_component": AUTOPILOT, "mavlink_version": 3}
    fields = inspect.signature(KINDS[name]).parameters.values()
    return {
        field.name: known.get(field.name, 0) for field in fields if field.default is field.empty
    }


class Codec:
    """One end of the line. Only the messages whose names are `wanted` are checked and decoded.

    pymavlink's own reader trusts a damaged length, and loses the good frames behind it.
    """

    def __init__(self, system: int, component: int, *wanted: str) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.missed = 0  # frames of our autopilot, by their sequence numbers
        self.pending = b""  # never more than one frame
        self.autopilot = 1  # the number of its system
        self._expected: int | None = None  # its next sequence number
        self._wanted = {KINDS[name] for name in wanted}
        self._mav = mav.MAVLink(None, system, component)

    def join(self, system: int) -> None:
        """Speak to this system's autopilot, as a part of that system."""
        self.autopilot = self._mav.srcSystem = system

    def pack(self, name: str, /, **fields: Any) -> bytes:
        """A message on the wire. Its other numbers are zero, but for the autopilot's address."""
        data = KINDS[name](**_blank(name, self.autopilot) | fields).pack(self._mav)
        self._mav.seq = (self._mav.seq + 1) % 256
        return data

    def command(self, command: int, first: float = 0.0, second: float = 0.0) -> bytes:
        """COMMAND_LONG, with its first two parameters."""
        return self.pack("COMMAND_LONG", command=command, param1=first, param2=second)

    def feed(self, data: bytes) -> list[Message]:
        """The wanted messages that `data` completes, however the stream is cut up."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while 0 <= (start := stream.find(_START, searched)) <= len(stream) - _HEADER:
            size, flags, more_flags, sequence, system, component = stream[start + 1 : start + 7]
            kind = mav.mavlink_map.get(int.from_bytes(stream[start + 7 : start + 10], "little"))
            searched, end = start + 1, start + _HEADER + size + _CHECKSUM + _SIGNATURE * flags
            if flags > _SIGNED or more_flags:
                continue
            if len(stream) < end:
                if kind is None and start > good_until:
                    continue  # more likely junk than a dialect's message
                break
            if is_wanted := kind in self._wanted:
                try:
                    messages.append(self._mav.decode(bytearray(stream[start:end])))
                except mav.MAVError:
                    continue
            elif stream[end : end + 1] not in (_START, b""):
                continue
            if (system, component) == (self.autopilot, AUTOPILOT):
                self._count(sequence, is_wanted)
            self.damaged += start > good_until
            searched = good_until = end
        start = len(stream) if start < 0 else start
        self.damaged += start > good_until
        self.pending = stream[start:]
        return messages

    def _count(self, sequence: int, is_checked: bool) -> None:
        """An unchecked number may be damaged, and would then count as 256 missed frames."""
        if self._expected is not None:
            self.missed += (sequence - self._expected) % 256 * is_checked
            self._expected += 1
        if is_checked:
            self._expected = sequence + 1
