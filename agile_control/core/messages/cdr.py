"""CDR, the bytes that ROS 2 sends, with no ROS message object in between.

A layout is written as `struct` codes with spaces between them; `24x` is three float64 that are
zero. Bytes that do not fit a layout raise `struct.error`.
"""

import struct
from collections.abc import Callable
from dataclasses import Field, fields
from functools import cache, partial, reduce
from typing import Any, TypeVar

import numpy as np

Message = TypeVar("Message")
Time = tuple[int, int]  # seconds and nanoseconds

HEADER = b"\x00\x01\x00\x00"  # plain little-endian CDR; alignment counts from its end
_CODES = {bool: "?", int: "q", float: "d", str: "I", bytes: "I"}  # the last two: of the length


@cache
def _layout(codes: str, start: int, order: str = "<") -> struct.Struct:
    """Fields that begin `start` bytes, modulo 8, into a message. Each is aligned to its size."""
    text = order
    for code in codes.split():
        size = 8 if code[-1] == "x" else struct.calcsize(order + code[-1])
        text += f"{(len(HEADER) - start - struct.calcsize(text)) % size}x{code}"
    return struct.Struct(text)


def extended(data: bytes, codes: str, *values: Any) -> bytes:
    """The start of a message, with more fields."""
    return data + _layout(codes, len(data) % 8).pack(*values)


def with_string(data: bytes, text: str) -> bytes:
    """The start of a message, with a string."""
    raw = text.encode(errors="replace") + b"\0"
    return extended(data, "I", len(raw)) + raw


@cache
def stamped(codes: str, *frames: str) -> Callable[..., bytes]:
    """Packs a `Time`, these frame names and the values of `codes`, as most standard types are."""
    start = _layout("i I", len(HEADER)).pack
    names = reduce(with_string, frames, HEADER + start(0, 0))[12:]
    rest = _layout(codes, (12 + len(names)) % 8).pack
    return lambda time, *values: HEADER + start(*time) + names + rest(*values)


class Cursor:
    """Reads a message of either byte order field by field."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, len(HEADER)
        self._order = "<" if len(data) > 1 and data[1] & 1 else ">"

    def read(self, codes: str) -> tuple[Any, ...]:
        """The next values."""
        start = self._at
        layout = _layout(codes, start % 8, self._order)
        self._at += layout.size
        return layout.unpack_from(self._data, start)

    def raw(self, size: int) -> bytes:
        """The next bytes."""
        self._at += size
        if self._at > len(self._data):
            raise struct.error("the message is cut short")
        return self._data[self._at - size : self._at]

    def count(self) -> int:
        """A 32-bit number, such as the length of a sequence."""
        return int(self.read("I")[0])

    def string(self) -> str:
        """A string."""
        return self.raw(self.count())[:-1].decode(errors="replace")

    def header(self) -> tuple[Time, str]:
        """The stamp and the frame of a std_msgs/Header."""
        seconds, nanoseconds, size = self.read("i I I")
        return (seconds, nanoseconds), self.raw(size)[:-1].decode(errors="replace")

    def pose(self) -> tuple[float, ...]:
        """The position and the xyzw quaternion of a Pose or a Transform."""
        return self.read("7d")


def encode(message: Any) -> bytes:
    """One of our messages as CDR."""
    message_type: type = type(message)
    return encoder(message_type)(message)


def decode_into(data: bytes, message: Message) -> Message:
    """Fill one of our messages. Its arrays are written in place, so kernels stay bound to them."""
    message_type: type = type(message)
    decoder(message_type)(data, message)
    return message


def stamp_of(data: bytes) -> float:
    """Of one of our messages that begins with its stamp [s], without decoding the rest."""
    return float(_layout("d", len(HEADER)).unpack_from(data, len(HEADER))[0])


_TAILS: dict[Any, str] = {
    None: "b''",
    bytes: "message.{}",
    str: r"message.{}.encode(errors='replace') + b'\0'",
}
_SOURCE = """
def append(data, message):
    tail = {tail}
    whole = b"".join((data, {parts}, tail))
    if len(whole) != len(data) + layouts[len(data) % 8].size + len(tail):
        raise error("a vector has the wrong length")
    return whole

def put(message, values):
    [{targets}] = values
"""


class _Run:
    """The fields of one of our messages up to a string or bytes, whose length shifts the rest.

    Its code is spelled out, as `dataclasses` does: a loop over the fields is several times slower.
    """

    def __init__(self, declared: list[Field[Any]]) -> None:
        self.tail = type(declared[-1].default) if _has_length(declared[-1]) else None
        codes, targets = [], []
        for field in declared:
            name, length = f"message.{field.name}", field.metadata.get("length")
            codes.append(f"{length}d" if length else _CODES[type(field.default)])
            targets += [f"{name}[{index}]" for index in range(length)] if length else [name]
        self.layouts = [_layout(" ".join(codes), start) for start in range(8)]
        scope: dict[str, Any] = {"floats": np.ascontiguousarray, "F8": np.dtype("<f8")}
        scope |= {"layouts": self.layouts, "error": struct.error}
        # Vectors are copied whole, and the numbers between them are packed together.
        parts, start, first = list[str](), "len(data) % 8", 0
        for at in [*(n for n, f in enumerate(declared) if "length" in f.metadata), len(declared)]:
            vectors = [f"floats(message.{field.name}, F8)" for field in declared[at : at + 1]]
            if first < at or not parts:
                between = " ".join([*codes[first:at], "0d" if vectors else ""])  # 0d only aligns
                scope[f"pack{at}"] = [_layout(between, start).pack for start in range(8)]
                values = (
                    "len(tail)" if _has_length(f) else f"message.{f.name}"
                    for f in declared[first:at]
                )
                parts.append(f"pack{at}[{start}]({', '.join(values)})")
            parts, start, first = parts + vectors, str(len(HEADER)), at + 1
        tail = _TAILS[self.tail].format(declared[-1].name)
        exec(_SOURCE.format(tail=tail, parts=", ".join(parts), targets=", ".join(targets)), scope)
        self.append, self.put = scope["append"], scope["put"]


def _has_length(field: Field[Any]) -> bool:
    return isinstance(field.default, str | bytes)


def _runs(message_type: type) -> list[_Run]:
    groups: list[list[Field[Any]]] = [[]]
    for field in fields(message_type):
        groups[-1].append(field)
        if _has_length(field):
            groups.append([])
    return [_Run(group) for group in groups if group]


@cache
def encoder(message_type: type) -> Callable[[Any], bytes]:
    """`encode` for one type, for a hot loop to keep."""
    first, *rest = (run.append for run in _runs(message_type))

    def encode_one(message: Any) -> bytes:
        data: bytes = first(HEADER, message)
        for append in rest:
            data = append(data, message)
        return data

    return encode_one if rest else partial(first, HEADER)


@cache
def decoder(message_type: type) -> Callable[[bytes, Any], None]:
    """`decode_into` for one type, for a hot loop to keep. Bad bytes change nothing."""
    runs = _runs(message_type)

    def decode_one(data: bytes, message: Any) -> None:
        if data[:2] != b"\x00\x01":
            raise struct.error("the message is not little-endian CDR")
        at, found = len(HEADER), []
        for run in runs:
            layout = run.layouts[at % 8]
            values = layout.unpack_from(data, at)
            at += layout.size
            if run.tail:
                raw = data[at : (at := at + values[-1])]
                tail = raw[:-1].decode(errors="replace") if run.tail is str else bytes(raw)
                values = (*values[:-1], tail)
            found.append((run.put, values))
        if at > len(data):
            raise struct.error("the message is cut short")
        for put, values in found:
            put(message, values)

    return decode_one
