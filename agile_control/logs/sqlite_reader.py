"""Reads rosbag2's sqlite3 storage in the order written, as far as the file is sound."""

import os
import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from agile_control.logs.schemas import Channel
from agile_control.logs.storage import Findings, Messages, grouped

MAGIC = b"SQLite format 3\0"
_SMALLEST_PAGE = 512  # bytes
_BATCH = 1 << 20  # bytes


def read_sqlite(path: Path, scratch: Path, findings: Findings) -> Iterator[Messages]:
    """The messages of one file, which is left untouched. `scratch` is a folder for a copy."""
    logs = [log for end in ("-wal", "-journal") if (log := Path(f"{path}{end}")).exists()]
    address, copy = f"{path.resolve().as_uri()}?immutable=1", scratch / "copy.db3"
    if logs:
        # SQLite finishes an interrupted write in place, so it is given a copy to work on.
        for file in (path, *logs):
            shutil.copyfile(file, f"{copy}{file.name.removeprefix(path.name)}")
        address = copy.as_uri()
    damaged = not _is_sound(address)
    if damaged and not logs:
        _copy_whole_pages(path, copy)
        address = f"{copy.as_uri()}?immutable=1"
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
                    findings.share_read += size / path.stat().st_size
                    yield from grouped(batch, channels)
                    size = 0
    except (sqlite3.Error, UnicodeError):
        damaged = True
    if damaged:
        findings.damage.append("is cut short or damaged")
    yield from grouped(batch, channels)


def _is_sound(address: str) -> bool:
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            return bool(database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))
    except (sqlite3.Error, UnicodeError):
        return False


def _copy_whole_pages(path: Path, copy: Path) -> None:
    """Leave out the last page that holds anything: SQLite would read its lost half as zeros."""
    shutil.copyfile(path, copy)
    with copy.open("r+b") as file:
        page = max(int.from_bytes(file.read(18)[16:], "big"), _SMALLEST_PAGE)
        start = (file.seek(0, os.SEEK_END) - 1) // page * page
        while file.seek(start) and not any(file.read(page)):
            start -= page
        file.truncate(start)


def _channels(database: sqlite3.Connection) -> dict[int, Channel]:
    try:
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        definitions = dict(database.execute(query).fetchall())
    except sqlite3.DatabaseError:  # bags from before ROS 2 Iron have no such table
        definitions = {}
    return {
        number: Channel(str(topic), str(kind), str(definitions.get(kind) or ""))
        for number, topic, kind in database.execute("SELECT id, name, type FROM topics")
    }
