"""Many CDR messages at once into one array for each field, led by the bag's own definitions."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from rosbags.interfaces import Nodetype

Columns = dict[str, NDArray[Any]]

_HEADER_SIZE = 4
_WIDEST = 4096  # bytes, of an array of fixed length
_DTYPES = {"bool": "?", "byte": "u1", "char": "u1", "octet": "u1", "string": "u1"}
_UNREAD = ("covariance", "frame_id")  # nothing reads them, and they are most of a message


class Leaf(NamedTuple):
    """A field that holds no others. Nested names are joined by dots."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] | None  # None if each message states its own length
    is_text: bool


def leaves(definitions: Mapping[str, Any], type_name: str, prefix: str = "") -> Iterator[Leaf]:
    """Flatten a type, given as rosbags parses it. Lists of messages or strings are refused."""
    for name, (kind, detail) in definitions[type_name][1]:
        if kind == Nodetype.NAME:
            yield from leaves(definitions, detail, f"{prefix}{name}.")
            continue
        shape: tuple[int, ...] | None = ()
        if kind != Nodetype.BASE:
            (element_kind, detail), length = detail
            if element_kind != Nodetype.BASE or detail[0] == "string" or 8 * length > _WIDEST:
                raise ValueError(f"{name} is no short list of numbers")
            shape = (length,) if kind == Nodetype.ARRAY else None
        dtype, is_text = np.dtype(_DTYPES.get(detail[0], detail[0])), detail[0] == "string"
        yield Leaf(prefix + name, dtype, None if is_text else shape, is_text)


def decode(layout: Sequence[Leaf], messages: list[bytes]) -> tuple[Columns, NDArray[np.bool_]]:
    """A row for every message, and which of the messages were intact."""
    buffer = b"".join([*messages, bytes(_WIDEST)])
    data, sizes = np.frombuffer(buffer, np.uint8), np.fromiter(map(len, messages), np.int64)
    starts, at = np.cumsum(sizes) - sizes, np.zeros_like(sizes)  # `at` counts from a header's end
    is_big_endian, columns = data[starts + 1] == 0, {}

    def skip(dtype: np.dtype[Any], counts: Any) -> NDArray[np.int64]:
        """Where the next values begin in the buffer."""
        first = at + (-at % dtype.itemsize) * (counts > 0)
        at[:] = first + counts * dtype.itemsize
        return np.asarray(starts + np.minimum(_HEADER_SIZE + first, sizes))

    def take(dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        values = sliding_window_view(data, count * dtype.itemsize)[skip(dtype, count)].view(dtype)
        values[is_big_endian] = values[is_big_endian].byteswap()
        return values

    for name, dtype, shape, is_text in layout:
        counts = sum(shape or (1,)) if shape is not None else take(np.dtype("u4"), 1)[:, 0]
        if name.endswith(_UNREAD):
            skip(dtype, np.int64(counts))
        elif isinstance(counts, int):
            columns[name] = take(dtype, counts).reshape(len(sizes), *(shape or ()))
        else:
            first = skip(dtype, counts := counts.astype(np.int64))
            ends = first + counts * dtype.itemsize - is_text  # text ends in a zero
            columns[name] = column = np.full(len(sizes), "" if is_text else b"", object)
            for row in np.flatnonzero((ends > first) & (_HEADER_SIZE + at <= sizes)).tolist():
                raw = buffer[first[row] : ends[row]]
                column[row] = sys.intern(raw.decode(errors="replace")) if is_text else raw
    return columns, (_HEADER_SIZE + at <= sizes) & (data[starts] == 0) & (data[starts + 1] < 2)
