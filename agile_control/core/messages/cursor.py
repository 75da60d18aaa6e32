"""Reads other people's CDR field by field, for types whose layout depends on their content."""

import struct
from typing import Any


class Cursor:
    """A place in a message of either byte order. Reading past the end raises `struct.error`."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 4
        self._order = "<" if data[1] & 1 else ">"

    def read(self, code: str, alignment: int) -> tuple[Any, ...]:
        """The values of a `struct` code."""
        start = self._at + (4 - self._at) % alignment
        self._at = start + struct.calcsize(code)
        return struct.unpack_from(self._order + code, self._data, start)

    def count(self) -> int:
        """A 32-bit number, such as the length of a sequence."""
        return int(self.read("I", 4)[0])

    def string(self) -> str:
        """A string."""
        size = self.count()
        self._at += size
        return self._data[self._at - size : self._at - 1].decode(errors="replace")

    def header(self) -> tuple[tuple[int, int], str]:
        """The stamp and the frame of a std_msgs/Header."""
        seconds, nanoseconds = self.read("iI", 4)
        return (seconds, nanoseconds), self.string()

    def pose(self) -> tuple[float, ...]:
        """The position and the xyzw quaternion of a Pose or a Transform."""
        return self.read("7d", 8)
