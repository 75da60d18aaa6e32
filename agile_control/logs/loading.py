"""From a bag's files to one table for each topic."""

import re
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg
from rosbags.typesys import get_typestore as typestore

from agile_control.core.messages import cdr, topics
from agile_control.core.messages.definitions import definition
from agile_control.errors import InputError
from agile_control.logs import columns
from agile_control.logs.progress import progress
from agile_control.logs.reader import read
from agile_control.logs.schemas import Channel
from agile_control.logs.storage import Findings, Messages, packed
from agile_control.logs.table import Table, TableBuilder

Chooser = Callable[[Channel], bool]
_MESSAGES_AT_ONCE = 4096


@dataclass
class Undecoded:
    """A topic whose messages hold lists of others, and so do not make columns by themselves."""

    channel: Channel
    file: Path
    log_times: list[int] = field(default_factory=list)
    data: list[bytes] = field(default_factory=list)

    def messages(self) -> Iterator[tuple[int, Any]]:
        """Each log time [ns] and message, as rosbags decodes it. Damaged ones are left out."""
        store = typestore(Stores.EMPTY)
        with _readable(self.channel, self.file):
            store.register(_definitions(self.channel))
            store.get_msgdef(self.channel.type)
        for time, data in zip(self.log_times, self.data, strict=True):
            with suppress(SerdeError, AssertionError, IndexError, ValueError, struct.error):
                yield time, store.deserialize_cdr(data, self.channel.type)


@dataclass
class Contents:
    """All that was read. `types` and `counts` cover the topics that were not decoded, too."""

    tables: dict[str, Table] = field(default_factory=dict)
    kept: dict[str, Undecoded] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    metadata: dict[str, str] = field(default_factory=dict)
    damage: list[str] = field(default_factory=list)


def load(files: list[Path], wanted: Chooser, kept: Chooser, unwritten: bytes) -> Contents:
    """Decode the `wanted` channels, and hold the `kept` ones as they are.

    `unwritten` is the end of the file, if the disk refused it.
    """
    contents = Contents()
    layouts: dict[Channel, list[columns.Leaf]] = {}
    builders: dict[str, TableBuilder] = defaultdict(TableBuilder)
    for file in files:
        findings, unreadable = Findings(contents.metadata), 0
        for messages in _read_with_progress(file, findings, unwritten, alone=len(files) == 1):
            channel = messages.channel
            if contents.types.setdefault(channel.topic, channel.type) != channel.type:
                continue
            contents.counts[channel.topic] += len(messages.starts)
            if not wanted(channel):
                if kept(channel):
                    held = contents.kept.setdefault(channel.topic, Undecoded(channel, file))
                    _, buffer, starts, sizes, *_ = messages
                    held.log_times += messages.log_times.tolist()
                    held.data += map(buffer.__getitem__, map(slice, starts, starts + sizes))
                continue
            if channel not in layouts:
                layouts[channel] = _layout(channel, file)
            decoded, intact = columns.decode(layouts[channel], *messages[1:4])
            decoded["log_time"] = messages.log_times[intact]
            decoded["publish_time"] = messages.publish_times[intact]
            unreadable += int(np.count_nonzero(~intact))
            if not builders[channel.topic].append(decoded):
                raise InputError(
                    f"{file}: {channel.topic} has other fields than earlier in the bag"
                )
        if unreadable:
            findings.damage.append(f"has {unreadable} messages that cannot be decoded")
        contents.damage += [f"{file.name} {fault}" for fault in findings.damage]
    contents.tables = {topic: builder.table() for topic, builder in builders.items()}
    return contents


def _read_with_progress(
    file: Path, findings: Findings, unwritten: bytes, alone: bool
) -> Iterator[Messages]:
    with progress(desc="reading", total=1.0) as bar:
        for messages in read(file, findings, unwritten, alone):
            bar.update(min(findings.share_read, 1.0) - bar.n)
            yield messages


class Outputs:
    """Collects messages of one of our topics, which were never logged, into a table."""

    def __init__(self, topic: str) -> None:
        self._layout = _layout(Channel(topic, topics.ROS_TYPES[topic], ""), Path())
        self._builder = TableBuilder()
        self._waiting: list[bytes] = []

    def add(self, message: Any) -> None:
        """Keep a copy."""
        self._waiting.append(cdr.encode(message))
        if len(self._waiting) == _MESSAGES_AT_ONCE:
            self._decode()

    def table(self) -> Table:
        """All so far."""
        self._decode()
        return self._builder.table()

    def _decode(self) -> None:
        decoded, _ = columns.decode(self._layout, *packed(self._waiting))
        never = np.zeros(len(self._waiting), np.int64)
        self._builder.append({**decoded, "log_time": never, "publish_time": never})
        self._waiting.clear()


def _layout(channel: Channel, file: Path) -> list[columns.Leaf]:
    with _readable(channel, file):
        return list(columns.leaves(_definitions(channel), channel.type))


@lru_cache(64)  # parsing takes longer than reading a short bag
def _definitions(channel: Channel) -> dict[str, Any]:
    """By the bag's own; in bags too old to hold any, by today's."""
    own = {topics.ROS_TYPES[topic]: kind for topic, kind in topics.OWN_TYPES.items()}
    text = channel.definition or (definition(own[channel.type]) if channel.type in own else "")
    if not text:
        return dict(typestore(Stores.ROS2_JAZZY).fielddefs)
    if not re.match(r"=+\nIDL: ", text):
        return dict(get_types_from_msg(text, channel.type))
    parts = re.split(r"(?m)^=+\nIDL: .*\n", text)[1:]
    return {name: kind for part in parts for name, kind in get_types_from_idl(part).items()}


@contextmanager
def _readable(channel: Channel, file: Path) -> Iterator[None]:
    try:
        yield
    except (TypesysError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"{file}: the definition of {channel.type}, on {channel.topic}, cannot be read:"
            f" {str(error)[:100]}"
        ) from error
