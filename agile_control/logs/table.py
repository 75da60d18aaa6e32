"""One topic of a bag, as columns."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.logs.scratch import Scratch, StoredColumn

Column = NDArray[Any] | StoredColumn
Message = TypeVar("Message")
_ROWS_AT_ONCE = 4096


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
        builder = TableBuilder()
        for name in self.columns:
            builder.extend(name, self[name][chosen])
        return builder.table()

    def blocks(self, names: list[str]) -> Iterator[dict[str, NDArray[Any]]]:
        """These columns, some thousand rows at a time."""
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield {name: self.columns[name][start : start + _ROWS_AT_ONCE] for name in names}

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
        for block in self.blocks(names):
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
        self._scratch = Scratch()
        self._kinds: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}
        self._numbers: dict[str, StoredColumn] = {}
        self._objects: dict[str, list[Any]] = {}

    def append(self, columns: dict[str, NDArray[Any]]) -> bool:
        """Add rows; False if they are not of the same kind as those before."""
        kinds = {name: (column.dtype, column.shape[1:]) for name, column in columns.items()}
        if self._kinds and kinds != self._kinds:
            return False
        self._kinds = kinds
        for name, column in columns.items():
            self.extend(name, column)
        return True

    def extend(self, name: str, rows: NDArray[Any]) -> None:
        """Add to one column."""
        if rows.dtype == object:
            self._objects.setdefault(name, []).extend(rows)
            return
        if name not in self._numbers:
            self._numbers[name] = StoredColumn(self._scratch, rows)
        self._numbers[name].extend(rows)

    def table(self) -> Table:
        """All the rows."""
        objects = {name: np.array(items, object) for name, items in self._objects.items()}
        return Table({**objects, **self._numbers})


def empty_table() -> Table:
    """A topic that the bag lacks."""
    return Table({"log_time": np.zeros(0, np.int64), "publish_time": np.zeros(0, np.int64)})
