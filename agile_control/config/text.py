"""Text files as people save them: any Unicode encoding and any line ending."""

import codecs
import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from agile_control.errors import InputError

MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: Path, size_limit: int) -> str:
    """The encoding of a readable text file of at most `size_limit` bytes; else `InputError`."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, not a file")
        if not path.exists():
            siblings = os.listdir(path.parent) if path.parent.is_dir() else []
            raise InputError(f"{path}: no such file{suggestion(path.name, siblings, 0.75)}")
        if not path.is_file():
            raise InputError(f"{path}: this is a pipe or a device; save its text to a file")
        if (size := path.stat().st_size) > size_limit:
            raise InputError(
                f"{path}: {size / MEGABYTE:.1f} MB is over the limit of"
                f" {size_limit / MEGABYTE:g} MB"
            )
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save it as CSV")
    # Without a mark, UTF-16 shows as a zero in every second byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.05 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(f"{path}: this is not a text file")
    return "utf-8-sig"


def read_text(path: Path, size_limit: int) -> str:
    """The text of a file. Bytes of a legacy code page become U+FFFD, which no number holds."""
    return path.read_text(encoding_of(path, size_limit), errors="replace")


def plain_name(name: str) -> str:
    """A key or column name in lower case, with underscores between its words."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def suggestion(word: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """A clause that offers the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), 1, likeness)
    return f"; did you mean {nearest[0]}?" if nearest else ""


def quoted(value: object) -> str:
    """A user's value, short and printable enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
