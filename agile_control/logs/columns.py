"""Many CDR messages at once into one array for each field, led by the bag's own definitions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from rosbags.interfaces import Nodetype

Columns = dict[str, NDArray[Any]]
Rows = NDArray[np.intp]
ByteOrder = Literal[">", "<"]

_BYTE_ORDERS: tuple[ByteOrder, ...] = (">", "<")  # by the second byte of the header
_HEADER_SIZE = 4
_DTYPES = {"bool": "?", "byte": "u1", "char": "u1", "octet": "u1", "string": "u1"}


class Leaf(NamedTuple):
    """A field that holds no others. Nested names are joined by dots."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] | None  # None if each message states its own length
    is_text: bool = False


def leaves(definitions: Mapping[str, Any], type_name: str, prefix: str = "") -> Iterator[Leaf]:
    """Flatten a type, given as rosbags parses it. Lists of messages or strings are refused."""
    for name, (kind, detail) in definitions[type_name][1]:
        if kind == Nodetype.NAME:
            yield from leaves(definitions, detail, f"{prefix}{name}.")
            continue
        shape: tuple[int, ...] | None = ()
        if kind != Nodetype.BASE:
            (element_kind, detail), length = detail
            if element_kind != Nodetype.BASE or detail[0] == "string":
                raise ValueError(f"{name} is a list of messages or strings")
            shape = (length,) if kind == Nodetype.ARRAY else None
        is_text = detail[0] == "string"
        dtype = np.dtype(_DTYPES.get(detail[0], detail[0]))
        yield Leaf(prefix + name, dtype, None if is_text else shape, is_text)


def decode(
    layout: Sequence[Leaf], buffer: bytes, starts: Rows, sizes: Rows
) -> tuple[Columns, NDArray[np.bool_]]:
    """The columns of the messages in a buffer, and which of the messages were intact.

    Covariances and frame names are left out: nothing reads them, and they are most of a message.
    """
    count = len(starts)
    columns: Columns = {
        leaf.name: np.empty(count, object)
        if leaf.shape is None
        else np.empty((count, *leaf.shape), leaf.dtype)
        for leaf in layout
        if not leaf.name.endswith(("covariance", "frame_id"))
    }
    intact = np.zeros(count, bool)
    data = np.frombuffer(buffer, np.uint8)
    for size in np.unique(sizes[sizes > _HEADER_SIZE]):
        rows = np.flatnonzero(sizes == size)
        block = sliding_window_view(data, int(size))[starts[rows]]
        for code, order in enumerate(_BYTE_ORDERS):
            chosen = (block[:, 0] == 0) & (block[:, 1] == code)
            if chosen.any():
                _fill(columns, intact, layout, block[chosen, _HEADER_SIZE:], rows[chosen], order)
    if not intact.all():
        columns = {name: column[intact] for name, column in columns.items()}
    return columns, intact


def _fill(
    columns: Columns,
    intact: NDArray[np.bool_],
    layout: Sequence[Leaf],
    block: NDArray[np.uint8],
    rows: Rows,
    order: ByteOrder,
) -> None:
    """Decode messages of one size, which are the rows of `block`."""
    at = 0

    def take(dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        nonlocal at
        start = at + (-at % dtype.itemsize if count else 0)
        at = start + count * dtype.itemsize
        if at > block.shape[1]:
            raise EOFError
        return np.ascontiguousarray(block[:, start:at]).view(dtype.newbyteorder(order))

    try:
        for leaf in layout:
            if leaf.shape is not None:
                values = take(leaf.dtype, leaf.shape[0] if leaf.shape else 1)
                if leaf.name in columns:
                    columns[leaf.name][rows] = values.reshape(-1, *leaf.shape)
                continue
            lengths = take(np.dtype("u4"), 1)[:, 0]
            if (lengths != lengths[0]).any():
                for length in np.unique(lengths):
                    same = lengths == length
                    _fill(columns, intact, layout, block[same], rows[same], order)
                return
            values = take(leaf.dtype, int(lengths[0]))
            if leaf.name in columns:
                columns[leaf.name][rows] = _objects(values, leaf.is_text)
    except EOFError:
        return
    intact[rows] = True


def _objects(values: NDArray[Any], is_text: bool) -> NDArray[np.object_]:
    """Each row as a string or as bytes. Equal strings, as most are, share one object."""
    if not is_text:
        return np.array([row.tobytes() for row in values], dtype=object)
    rows = values[:1] if (values == values[0]).all() else values
    return np.array([row[:-1].tobytes().decode(errors="replace") for row in rows], dtype=object)
