"""Reads rosbag2's sqlite3 storage in the order written, as far as the file is sound."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from agile_control.logs.contents import Contents
from agile_control.logs.progress import progress
from agile_control.logs.schemas import Channel

MAGIC = b"SQLite format 3\0"
_SMALLEST_PAGE = 512  # bytes


def read(path: Path, contents: Contents, copy: Path) -> list[str]:
    """Gives what is wrong with the file, which is left untouched. `copy` is a free name."""
    logs = [log for end in ("-wal", "-journal") if (log := Path(f"{path}{end}")).exists()]
    address = copy.as_uri() if logs else f"{path.resolve().as_uri()}?immutable=1"
    # SQLite finishes an interrupted write in place, so it is given a copy to work on.
    for file in (path, *logs) if logs else ():
        shutil.copyfile(file, f"{copy}{file.name.removeprefix(path.name)}")
    if not (is_sound := _is_sound(address)) and not logs:
        _copy_whole_pages(path, copy)
        address = f"{copy.as_uri()}?immutable=1"
    with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(address, uri=True)) as bag:
        # Without this, SQLite refuses a file that is shorter than its header says.
        bag.execute("PRAGMA writable_schema = ON")
        topics = {number: contents.topic(one, path) for number, one in _channels(bag).items()}
        total = bag.execute("SELECT max(id) FROM messages").fetchone()[0] if is_sound else None
        rows = bag.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id")
        for number, time, data in progress(rows, "reading", total):
            if number in topics and isinstance(data, bytes) and isinstance(time, int):
                topics[number].add(data, time, time)
        if is_sound:
            return []
    return ["is cut short or damaged"]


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
