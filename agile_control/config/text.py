"""Text files as people save them: Unicode or Windows-1252, with any line ending."""

import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from agile_control.errors import InputError

MEGABYTE = 1_000_000

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE = 65536  # bytes; a header comes sooner, and the numbers after it are ASCII


def encoding_of(path: Path, size_limit: int) -> str:
    """The encoding of a readable text file of at most `size_limit` bytes; else `InputError`."""
    import chardet  # it takes 60 ms, and a node may read no file

    try:
        if not path.exists():
            siblings = os.listdir(path.parent) if path.parent.is_dir() else []
            raise InputError(f"{path}: no such file{suggestion(path.name, siblings, 0.75)}")
        if not path.is_file():
            kind = "folder, not a file" if path.is_dir() else "pipe or device; save it to a file"
            raise InputError(f"{path}: this is a {kind}")
        if (size := path.stat().st_size) > size_limit:
            limit = f"the limit of {size_limit / MEGABYTE:g} MB"
            raise InputError(f"{path}: {size / MEGABYTE:.1f} MB is over {limit}")
        with path.open("rb") as file:
            start = file.read(_SAMPLE)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = chardet.detect(start, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path}: this is not a text file; if it is a workbook, save it as CSV")
    return encoding


def read_text(path: Path, size_limit: int) -> str:
    """The text of a file. A damaged byte becomes U+FFFD, which no number holds."""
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
