"""One topic of a bag, as columns. Long ones wait on the disk: 20 minutes decode to a gigabyte."""

import os
import shutil
import tempfile
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array
from agile_control.logs.series import held

Message = TypeVar("Message")
HELD = 8 << 20  # bytes of a table that stay in memory, so that a short flight needs no file
_LEAST_FREE = 1 << 30  # bytes that are left on the disk, for the results
_ROWS_AT_ONCE = 4096


class Scratch:
    """A table's temporary file. It has no name, so it goes even if the process is killed."""

    size = 0

    @cached_property
    def file(self) -> int:
        """Its descriptor."""
        with tempfile.TemporaryFile() as file:
            weakref.finalize(self, os.close, descriptor := os.dup(file.fileno()))
        return descriptor

    def put(self, rows: NDArray[Any]) -> NDArray[Any] | range:
        """The bytes of the file that hold the rows, or the rows if they are to stay in memory."""
        place = range(self.size, self.size + rows.nbytes)
        self.size = place.stop
        if self.size <= HELD or rows.dtype == object:
            return rows
        if shutil.disk_usage(tempfile.gettempdir()).free < _LEAST_FREE:
            return rows
        os.pwrite(self.file, rows.tobytes(), place.start)
        return place


class StoredColumn:
    """An array that grows at its end, and of which a slice is read when it is asked for."""

    def __init__(self, scratch: Scratch, like: NDArray[Any]) -> None:
        self.dtype, self.shape, self._scratch = like.dtype, (0, *like.shape[1:]), scratch
        self._pieces: list[NDArray[Any] | range] = [like[:0].copy()]
        self._starts = [0]

    def extend(self, rows: NDArray[Any]) -> None:
        """Add rows."""
        self._pieces.append(self._scratch.put(rows))
        self._starts.append(self.shape[0])
        self.shape = (self.shape[0] + len(rows), *self.shape[1:])

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        start, stop, _ = rows.indices(self.shape[0])
        first = bisect_right(self._starts, start) - 1
        pieces = self._pieces[first : max(bisect_left(self._starts, stop), first + 1)]
        joined = np.concatenate([self._read(piece) for piece in pieces])
        return joined[start - self._starts[first] :][: stop - start]

    def _read(self, piece: NDArray[Any] | range) -> NDArray[Any]:
        if not isinstance(piece, range):
            return piece
        data = os.pread(self._scratch.file, len(piece), piece.start)
        return np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])


class _SomeRows:
    """Chosen rows of a column, which are read when they are asked for."""

    def __init__(self, column: "Column", rows: NDArray[np.intp]) -> None:
        self._column, self._rows = column, rows
        self.dtype: np.dtype[Any] = column.dtype
        self.shape: tuple[int, ...] = (len(rows), *column.shape[1:])

    def __getitem__(self, part: slice) -> NDArray[Any]:
        rows = self._rows[part]
        first, end = (rows.min(), rows.max() + 1) if len(rows) else (0, 0)
        return np.asarray(self._column[first:end][rows - first])


Column = NDArray[Any] | StoredColumn | _SomeRows


class Table:
    """`table["position"]` has a row for each message, in the order recorded. `Table()` has none.

    The columns `log_time` and `publish_time` [ns] come from the bag, not from the messages. A
    long column is read from the disk each time that it is asked for, so ask outside a loop.
    """

    def __init__(self, columns: Mapping[str, Column] | None = None) -> None:
        self.columns = dict(columns or {})
        logged = self.columns.setdefault("log_time", np.zeros(0, np.int64))
        self.columns.setdefault("publish_time", logged)

    def __len__(self) -> int:
        return int(self.columns["log_time"].shape[0])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name][:]

    def times(self) -> Array:
        """The stamps or, if they were left at zero, when the messages were logged [s]."""
        stamps = self["stamp"]
        return stamps if stamps[1:].all() else self["log_time"] / 1e9

    def held(self, name: str, time: Array, limit: float) -> Array:
        """A column's newest value at each time, by the column `time`; NaN if older than `limit`."""
        return held(time, self["time"], self[name], limit)

    def rows(self, chosen: NDArray[Any]) -> "Table":
        """The rows that indexes or a mask choose."""
        rows = np.arange(len(self))[chosen]
        return Table({name: _SomeRows(column, rows) for name, column in self.columns.items()})

    def conformed(self, message_type: type, **defaults: Any) -> "Table":
        """With every field of today's message. Those that it lacks are the message's defaults."""
        blank, columns = message_type(**defaults), dict(self.columns)
        for name in (field.name for field in fields(blank)):
            value = getattr(blank, name)
            one = np.array(value, object if isinstance(value, str | bytes) else None)
            column = columns.setdefault(name, np.broadcast_to(one, (len(self), *one.shape)))
            if column.shape[1:] != one.shape or (column.dtype == object) != (one.dtype == object):
                raise ValueError(f"its field {name} is not of the type that it should be")
        return Table(columns)

    def messages(self, message_type: type[Message]) -> Iterator[Message]:
        """Each row as a message. One object is reused, so copy what you keep."""
        message: Any = message_type()
        names = [field.name for field in fields(message)]
        arrays = [name for name in names if isinstance(getattr(message, name), np.ndarray)]
        scalars = [name for name in names if name not in arrays]
        for start in range(0, len(self), _ROWS_AT_ONCE):
            block = {name: self.columns[name][start : start + _ROWS_AT_ONCE] for name in names}
            copies = [(getattr(message, name), block[name]) for name in arrays]
            for row, values in enumerate(zip(*(block[n].tolist() for n in scalars), strict=True)):
                for name, value in zip(scalars, values, strict=True):
                    setattr(message, name, value)
                for array, column in copies:
                    array[:] = column[row]
                yield message


def stamped(time: Array, **columns: Array | None) -> Table:
    """Messages that were stamped and logged at these times [s]."""
    given = {name: values for name, values in columns.items() if values is not None}
    return Table({"log_time": np.rint(time * 1e9).astype(np.int64), "stamp": time, **given})
