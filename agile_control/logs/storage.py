"""Finds a bag's files, and reads them whatever the storage and compression."""

import io
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zstandard

from agile_control.errors import InputError
from agile_control.logs import mcap_reader, ros1_reader, sqlite_reader
from agile_control.logs.contents import ZSTD_MAGIC, Contents
from agile_control.logs.mcap_writer import MAGIC
from agile_control.logs.schemas import FILE_NAME

_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd", ".bag")
_MAGICS = (ZSTD_MAGIC, MAGIC, sqlite_reader.MAGIC, ros1_reader.MAGIC)


def is_other_log(path: Path) -> bool:
    """Whether it is a file that is no bag, by content or by name."""
    named_as_bag = path.name.endswith(_ENDINGS) or path.name == "metadata.yaml"
    return path.is_file() and not named_as_bag and not first_bytes(path).startswith(_MAGICS)


def first_bytes(file: Path) -> bytes:
    """Enough to tell its format."""
    with file.open("rb") as stream:
        return stream.read(max(map(len, _MAGICS)))


def storage_files(path: Path) -> list[Path]:
    """The files of a bag, given one of them, its folder, or the folder of a run."""
    if not path.exists():
        raise InputError(f"{path}: there is no such bag")
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir():
        return [path]
    for folder in (path, path / "bag"):
        files = [file for file in folder.glob("*") if file.name.endswith(_ENDINGS)]
        # An interrupted compression leaves both forms, and the plain one is whole.
        files = [f for f in files if f.with_suffix("") not in files and not f.name.startswith("._")]
        if files:
            return sorted(files, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), f.name))
    raise InputError(f"{path}: not a bag: it has no .mcap, .db3 or .bag file, nor has its bag/")


def read_bag(contents: Contents, unwritten: bytes) -> None:
    """Fill in what is intact. `unwritten` is the end of our file, if the disk refused it."""
    path = contents.path
    files = [path / FILE_NAME] if unwritten else storage_files(path)
    damage = [
        f"{file.name} {fault}"
        for file in files
        for fault in _read(file, contents, unwritten, alone=len(files) == 1)
    ]
    for name, topic in list(contents.items()):
        topic.decode()
        if not topic.count:
            del contents[name]
    if unreadable := sum(topic.unreadable for topic in contents.values()):
        damage.append(f"{unreadable} messages cannot be decoded")
    is_described = files[0].suffix == ".bag" or files[0].with_name("metadata.yaml").exists()
    if not (damage or is_described or unwritten or path.is_file()):
        damage.append("metadata.yaml is missing, as after a power loss")
    if damage:
        times = [topic.table["log_time"] for topic in contents.values() if topic.table]
        span = (max(map(np.max, times)) / 1e9 - min(map(np.min, times)) / 1e9) if times else 0
        count = sum(topic.count for topic in contents.values())
        contents.notices.append(
            f"{'; '.join(damage)}: recovered {count} messages, covering {span:.1f} s"
        )


def _read(file: Path, contents: Contents, unwritten: bytes, alone: bool) -> list[str]:
    """Gives what is wrong with the file. One that is no bag is an error if `alone`."""
    if unwritten:
        written = file.read_bytes() if file.is_file() else b""
        return mcap_reader.McapReader(file, contents).read(io.BytesIO(written + unwritten))
    with TemporaryDirectory() as scratch:
        source, damage = file, []
        if first_bytes(file).startswith(ZSTD_MAGIC):
            source = Path(scratch) / "expanded"
            with file.open("rb") as squeezed, source.open("wb") as plain:
                try:
                    zstandard.ZstdDecompressor().copy_stream(squeezed, plain)
                except zstandard.ZstdError as error:
                    damage.append(f"is damaged ({error})")
        magic = first_bytes(source)
        if magic.startswith(MAGIC):
            with source.open("rb") as stream:
                return damage + mcap_reader.McapReader(file, contents).read(stream)
        if magic.startswith(sqlite_reader.MAGIC):
            return damage + sqlite_reader.read(source, contents, Path(scratch) / "copy.db3")
        if magic.startswith(ros1_reader.MAGIC):
            return damage + ros1_reader.read(source, contents)
    cause = "is neither MCAP nor sqlite3" if magic else "is empty"
    if alone:
        raise InputError(f"{file}: not a bag: the file {cause}")
    return [*damage, cause]
