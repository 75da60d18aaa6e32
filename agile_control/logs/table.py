"""One topic of a bag, as columns."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Message = TypeVar("Message")
_ROWS_AT_ONCE = 4096


class Table:
    """`table["position"]` has a row for each message, in the order recorded.

    The columns `log_time` and `publish_time` [ns] come from the bag, not from the messages.
    """

    def __init__(self, columns: dict[str, NDArray[Any]]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns["log_time"])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def rows(self, chosen: NDArray[Any]) -> "Table":
        """The rows that indexes or a mask choose."""
        return Table({name: column[chosen] for name, column in self.columns.items()})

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
        copies = [(getattr(message, name), self[name]) for name in arrays]
        for start in range(0, len(self), _ROWS_AT_ONCE):
            block = [self[name][start : start + _ROWS_AT_ONCE].tolist() for name in scalars]
            for row, values in enumerate(zip(*block, strict=True), start):
                for name, value in zip(scalars, values, strict=True):
                    setattr(message, name, value)
                for array, column in copies:
                    array[:] = column[row]
                yield message


class TableBuilder:
    """Collects columns piece by piece. Joining the pieces at the end would double the memory."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}
        self._numbers: dict[str, bytearray] = defaultdict(bytearray)
        self._objects: dict[str, list[Any]] = defaultdict(list)

    def append(self, columns: dict[str, NDArray[Any]]) -> bool:
        """Add rows; False if they are not of the same kind as those before."""
        kinds = {name: (column.dtype, column.shape[1:]) for name, column in columns.items()}
        if self._kinds and kinds != self._kinds:
            return False
        self._kinds = kinds
        for name, column in columns.items():
            if column.dtype == object:
                self._objects[name].extend(column)
            else:
                self._numbers[name] += column.tobytes()
        return True

    def table(self) -> Table:
        """All the rows."""
        columns = {name: np.array(items, object) for name, items in self._objects.items()}
        for name, data in self._numbers.items():
            dtype, shape = self._kinds[name]
            columns[name] = np.frombuffer(data, dtype).reshape(-1, *shape)
        return Table(columns)


def empty_table() -> Table:
    """A topic that the bag lacks."""
    return Table({"log_time": np.zeros(0, np.int64), "publish_time": np.zeros(0, np.int64)})
