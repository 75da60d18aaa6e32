"""MAVLink 2 on a serial line, by pymavlink's layouts and checksum.

Its own reader trusts a damaged length, and loses the good frames behind it. Its message objects
would also take half of the driver's time.
"""

import struct
from functools import cache
from types import SimpleNamespace
from typing import Any

from pymavlink.dialects.v20 import common as mav

Message = SimpleNamespace
KINDS = {kind.msgname: kind for kind in mav.mavlink_map.values()}
AUTOPILOT = mav.MAV_COMP_ID_AUTOPILOT1
EVEN_IN_FLIGHT = 21196  # the second parameter of a forced disarming
_START = b"\xfd"
# The start, size, two bytes of flags, sequence, system, component and the message's number.
_HEADER = struct.Struct("<cBHBBB3s")
_CHECKSUM, _SIGNATURE = 2, 13  # bytes
_SIGNED = 1  # the only flag that a frame may have


def is_armed(heartbeat: Message) -> bool:
    """What a HEARTBEAT says of that."""
    return bool(heartbeat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)


def text_of(field: bytes) -> str:
    """What can be printed of a field of characters."""
    return "".join(filter(str.isprintable, field.split(b"\0")[0].decode("ascii", "replace")))


@cache
def _blank(kind: Any, system: int) -> dict[str, Any]:
    """The fields in their order on the wire. An array is spread out: `q` is `q1` to `q4`."""
    sizes = zip(kind.ordered_fieldnames, kind.lengths, strict=True)
    names = [name + str(n + 1) * (size > 1) for name, size in sizes for n in range(size)]
    known = {"target_system": system, "target_component": AUTOPILOT, "mavlink_version": 3}
    zeros = zip(names, kind.unpacker.unpack(bytes(kind.unpacker.size)), strict=True)
    return {name: known.get(name, zero) for name, zero in zeros}


def _checksum(kind: Any, frame: bytes) -> bytes:
    return mav.x25crc(frame[1:] + bytes((kind.crc_extra,))).crc.to_bytes(_CHECKSUM, "little")


class Codec:
    """One end of the line. Only the messages whose names are `wanted` are checked and decoded."""

    def __init__(self, system: int, component: int, *wanted: str) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.missed = 0  # frames of our autopilot, by their sequence numbers
        self.pending = b""  # never more than one frame
        self.system, self.autopilot = system, 1  # the numbers of our system and of the autopilot's
        self._component, self._sequence = component, 0
        self._expected: int | None = None  # the autopilot's next sequence number
        self._wanted = {KINDS[name] for name in wanted}

    def pack(self, name: str, /, **fields: Any) -> bytes:
        """A message on the wire. Its other fields are zero, but for the autopilot's address."""
        kind, ours = KINDS[name], (self._sequence, self.system, self._component)
        values = (_blank(kind, self.autopilot) | fields).values()
        payload = kind.unpacker.pack(*values).rstrip(b"\0") or b"\0"
        header = _HEADER.pack(_START, len(payload), 0, *ours, kind.id.to_bytes(3, "little"))
        frame, self._sequence = header + payload, (self._sequence + 1) % 256
        return frame + _checksum(kind, frame)

    def command(self, command: int, first: float = 0.0, second: float = 0.0) -> bytes:
        """COMMAND_LONG, with its first two parameters."""
        return self.pack("COMMAND_LONG", command=command, param1=first, param2=second)

    def feed(self, data: bytes) -> list[Message]:
        """Those that `data` completes, each with its `name`, and its `system` and `component`."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while 0 <= (start := stream.find(_START, searched)) <= len(stream) - _HEADER.size:
            _, size, flags, sequence, system, component, number = _HEADER.unpack_from(stream, start)
            kind: Any = mav.mavlink_map.get(int.from_bytes(number, "little"))
            searched, tail = start + 1, start + _HEADER.size + size
            end = tail + _CHECKSUM + _SIGNATURE * flags
            if flags > _SIGNED or (len(stream) < end and kind is None and start > good_until):
                continue  # the latter is more likely junk than a dialect's message
            if len(stream) < end:
                break
            if is_wanted := kind in self._wanted:
                if not stream.startswith(_checksum(kind, stream[start:tail]), tail):
                    continue
                payload = stream[tail - size : tail].ljust(kind.unpacker.size, b"\0")
                fields = zip(_blank(kind, 0), kind.unpacker.unpack_from(payload), strict=True)
                messages.append(Message(name=kind.msgname, system=system, component=component))
                vars(messages[-1]).update(fields)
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
