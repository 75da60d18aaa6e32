"""One topic of a bag, as columns."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.logs.scratch import Scratch, StoredColumn

Message = TypeVar("Message")
_ROWS_AT_ONCE = 4096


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
    """`table["position"]` has a row for each message, in the order recorded.

    The columns `log_time` and `publish_time` [ns] come from the bag, not from the messages. A
    long column is read from the disk each time that it is asked for, so ask outside a loop.
    """

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.columns = dict(columns)

    def __len__(self) -> int:
        return int(self.columns["log_time"].shape[0])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name][:]

    def rows(self, chosen: NDArray[Any]) -> "Table":
        """The rows that indexes or a mask choose."""
        rows = np.arange(len(self))[chosen]
        return Table({name: _SomeRows(column, rows) for name, column in self.columns.items()})

    def conformed(self, message_type: type) -> "Table":
        """With every field of today's message; those that the bag is too old for are defaults."""
        blank, columns = message_type(), dict(self.columns)
        for field in fields(message_type):
            value = getattr(blank, field.name)
            default = np.array(value, object if isinstance(value, str | bytes) else None)
            column = columns.setdefault(
                field.name, np.broadcast_to(default, (len(self), *default.shape))
            )
            is_text = column.dtype == object
            if column.shape[1:] != default.shape or is_text != (default.dtype == object):
                raise ValueError(f"its field {field.name} is not of the type that it should be")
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


class TableBuilder:
    """Collects columns piece by piece: numbers in a scratch file, text and bytes in memory."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}
        self._columns: dict[str, StoredColumn | list[Any]] = {}

    def append(self, columns: dict[str, NDArray[Any]]) -> bool:
        """Add rows; False if they are not of the same kind as those before."""
        kinds = {name: (column.dtype, column.shape[1:]) for name, column in columns.items()}
        if not self._kinds:
            self._kinds, scratch = kinds, Scratch()
            for name, column in columns.items():
                self._columns[name] = (
                    [] if column.dtype == object else StoredColumn(scratch, column)
                )
        if kinds != self._kinds:
            return False
        for name, column in columns.items():
            self._columns[name].extend(column)
        return True

    def table(self) -> Table:
        """All the rows."""
        made = self._columns.items()
        return Table(
            {n: np.array(one, object) if isinstance(one, list) else one for n, one in made}
        )


def empty_table() -> Table:
    """A topic that the bag lacks."""
    return Table({"log_time": np.zeros(0, np.int64), "publish_time": np.zeros(0, np.int64)})
