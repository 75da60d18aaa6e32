"""What the readers of every storage format fill: a log's topics, decoded as they come."""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg
from rosbags.typesys import get_typestore as typestore

from agile_control.core.messages.definitions import definition
from agile_control.errors import InputError
from agile_control.logs import columns, foreign
from agile_control.logs.schemas import EXACT_STAMP, OWN_TYPES, ROS_TYPES, Channel
from agile_control.logs.table import Scratch, StoredColumn, Table

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BATCH = 4096  # messages
_LARGEST_MESSAGE = 1 << 28  # bytes, once decompressed


class Topic:
    """Its messages become a table if they are of a type that we know.

    Others may hold lists, which make no columns. They are only counted, unless `is_kept`.
    """

    def __init__(self, channel: Channel, file: Path = Path(), is_kept: bool = False) -> None:
        self.channel, self.type, self.file = channel, channel.type, file
        self.table, self.count, self.unreadable, self.is_kept = Table(), 0, 0, is_kept
        is_stamp = channel.topic.endswith(EXACT_STAMP) and self.type == ROS_TYPES[EXACT_STAMP]
        self._is_known = self.type in OWN_TYPES or self.type in foreign.VECTORS or is_stamp
        self._rows: list[Any] = []  # the arguments of each `add`
        self._columns: dict[str, StoredColumn] = {}
        self._scratch = Scratch()

    def add(self, data: bytes, logged: int = 0, published: int = 0) -> None:
        """Take a message's CDR and its times [ns]."""
        self.count += 1
        if self._is_known or self.is_kept:
            self._rows += data, logged, published
            if self.count % _BATCH == 0:
                self.decode()

    def decode(self) -> Table:
        """Bring the table up to date."""
        if not (self._is_known and self._rows):
            return self.table
        with self._readable():
            layout = list(columns.leaves(_definitions(self.channel), self.type))
            found, intact = columns.decode(layout, self._payloads())
            found = foreign.converted(found, self.type)
        for at, name in ((1, "log_time"), (2, "publish_time")):
            found[name] = np.array(self._rows[at::3], np.int64)
        self._rows, self.unreadable = [], self.unreadable + int(np.count_nonzero(~intact))
        stored = self._columns or {n: StoredColumn(self._scratch, c) for n, c in found.items()}
        if _kinds(found) != _kinds(stored):
            raise InputError(f"{self.file}: {self.channel.topic} has other fields than before")
        for name, column in found.items():
            stored[name].extend(column[intact])
        self._columns, self.table = stored, Table(stored)
        return self.table

    def messages(self) -> Iterator[tuple[int, Any]]:
        """Each kept message's log time [ns] and rosbags's object. Damaged ones are left out."""
        store = typestore(Stores.EMPTY)
        with self._readable():
            store.register(_definitions(self.channel))
            store.get_msgdef(self.type)
        for time, data in zip(self._rows[1::3], self._payloads(), strict=True):
            with suppress(SerdeError, AssertionError, IndexError, ValueError, struct.error):
                yield time, store.deserialize_cdr(data, self.type)

    def _payloads(self) -> list[bytes]:
        """Undoes `ros2 bag record --compression-mode message`."""
        payloads, decompress = self._rows[::3], zstandard.ZstdDecompressor().decompress
        if payloads and payloads[0].startswith(ZSTD_MAGIC):
            for row, data in enumerate(payloads):
                with suppress(zstandard.ZstdError):
                    payloads[row] = decompress(data, _LARGEST_MESSAGE)
        return payloads

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (TypesysError, KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(
                f"{self.file}: the definition of {self.type}, on {self.channel.topic}, cannot be"
                f" read: {str(error)[:100]}"
            ) from error


class Contents(dict[str, Topic]):
    """The topics by name. `keeps` says of which unknown ones the messages may be asked for."""

    def __init__(self, path: Path, keeps: Callable[[Channel], bool]) -> None:
        self.path, self._keeps = path, keeps
        self.metadata: dict[str, str] = {}
        self.notices: list[str] = []

    def topic(self, channel: Channel, file: Path) -> Topic:
        """Where a channel's messages go. One with the name of another type's is left out."""
        topic = self.setdefault(channel.topic, new := Topic(channel, file, self._keeps(channel)))
        if topic.type != channel.type:
            return new
        topic.decode()  # by the definition that they came with
        topic.channel, topic.file = channel, file
        return topic

    def put(self, name: str, kind: str, table: Table) -> None:
        """Add a topic that is a table already."""
        self[name] = topic = Topic(Channel(name, kind), self.path)
        topic.table, topic.count = table, len(table)

    def of_type(self, *kinds: str) -> dict[str, Topic]:
        """In order of name."""
        return {name: self[name] for name in sorted(self) if self[name].type in kinds}

    def listing(self, *kinds: str) -> str:
        """The topics of these types, or of any, for an error message."""
        names = self.of_type(*kinds) if kinds else sorted(self)
        return ", ".join([f"{name} ({self[name].type})" for name in names][:30]) or "none"


def _kinds(named: dict[str, Any]) -> dict[str, Any]:
    return {name: (column.dtype, column.shape[1:]) for name, column in named.items()}


@lru_cache(64)  # parsing takes longer than reading a short bag
def _definitions(channel: Channel) -> dict[str, Any]:
    """By the bag's own; in bags too old to hold any, by today's."""
    _, kind, text = channel
    if not (text := text or (definition(OWN_TYPES[kind]) if kind in OWN_TYPES else "")):
        return dict(typestore(Stores.ROS2_JAZZY).fielddefs)
    if not re.match(r"=+\nIDL: ", text):
        return dict(get_types_from_msg(text, kind))
    parts = re.split(r"(?m)^=+\nIDL: .*\n", text)[1:]
    return {name: fields for part in parts for name, fields in get_types_from_idl(part).items()}
