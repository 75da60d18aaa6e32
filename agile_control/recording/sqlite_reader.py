"""Reads rosbag2's sqlite3 storage in the order written, as far as the file is sound."""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from agile_control.recording.storage import Channel, Findings, Messages, packed

MAGIC = b"SQLite format 3\0"
_BATCH = 1 << 20  # bytes


def read_sqlite(path: Path, scratch: Path, findings: Findings) -> Iterator[Messages]:
    """The messages of one file, which is left untouched. `scratch` is a folder for a copy."""
    logs = [log for end in ("-wal", "-journal") if (log := Path(f"{path}{end}")).exists()]
    if logs:
        # SQLite finishes an interrupted write in place, so it is given a copy to work on.
        for file in (path, *logs):
            shutil.copyfile(file, scratch / file.name)
        address = (scratch / path.name).as_uri()
    else:
        address = f"{path.resolve().as_uri()}?immutable=1"
    channels: dict[int, Channel] = {}
    batch: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
    size = 0
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            # Without this, SQLite refuses a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            channels = _channels(database)
            rows = database.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id")
            for number, time, data in rows:
                if number in channels and isinstance(data, bytes) and isinstance(time, int):
                    batch[number].append((time, data))
                    size += len(data)
                if size > _BATCH:
                    yield from _grouped(batch, channels)
                    size = 0
    except sqlite3.Error as error:
        findings.damage.append(f"is cut short or damaged ({error})")
    yield from _grouped(batch, channels)


def _channels(database: sqlite3.Connection) -> dict[int, Channel]:
    try:
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        definitions = dict(database.execute(query).fetchall())
    except sqlite3.DatabaseError:  # bags from before ROS 2 Iron have no such table
        definitions = {}
    return {
        number: Channel(str(topic), str(kind), definitions.get(kind) or "")
        for number, topic, kind in database.execute("SELECT id, name, type FROM topics")
    }


def _grouped(
    batch: dict[int, list[tuple[int, bytes]]], channels: dict[int, Channel]
) -> Iterator[Messages]:
    for number, rows in batch.items():
        times, blobs = zip(*rows, strict=True)
        log_times = np.array(times)
        yield Messages(channels[number], *packed(blobs), log_times, log_times)
    batch.clear()
