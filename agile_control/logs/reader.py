"""Finds a bag's files, and streams their messages whatever the storage and compression."""

import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import zstandard

from agile_control.errors import InputError
from agile_control.logs import mcap_reader, mcap_writer, ros1_reader, sqlite_reader
from agile_control.logs.storage import ZSTD_MAGIC, Findings, Messages, packed

_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd", ".bag")
_LARGEST_MESSAGE = 1 << 28  # bytes, once decompressed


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
    raise InputError(
        f"{path}: not a bag: it holds no .mcap, .db3 or .bag file, nor a bag/ that does"
    )


def read(file: Path, findings: Findings, unwritten: bytes, alone: bool) -> Iterator[Messages]:
    """A file's messages, about a megabyte at a time. One that is no bag is an error if `alone`.

    `unwritten` is the end of the file, if the disk refused it.
    """
    return map(_decompressed, _stored(file, findings, unwritten, alone))


def _stored(file: Path, findings: Findings, unwritten: bytes, alone: bool) -> Iterator[Messages]:
    if unwritten:
        written = file.read_bytes() if file.is_file() else b""
        yield from mcap_reader.McapReader(io.BytesIO(written + unwritten), findings)
        return
    with tempfile.TemporaryDirectory() as scratch:
        source = file
        if _first_bytes(file).startswith(ZSTD_MAGIC):
            source = Path(scratch) / "expanded"
            with file.open("rb") as squeezed, source.open("wb") as plain:
                try:
                    zstandard.ZstdDecompressor().copy_stream(squeezed, plain)
                except zstandard.ZstdError as error:
                    findings.damage.append(f"is damaged ({error})")
        magic = _first_bytes(source)
        if magic.startswith(mcap_writer.MAGIC):
            with source.open("rb") as stream:
                yield from mcap_reader.McapReader(stream, findings)
        elif magic == sqlite_reader.MAGIC:
            yield from sqlite_reader.read_sqlite(source, Path(scratch), findings)
        elif magic.startswith(ros1_reader.MAGIC):
            yield from ros1_reader.read_ros1(source, findings)
        else:
            cause = "is neither MCAP nor sqlite3" if magic else "is empty"
            if alone:
                raise InputError(f"{file}: not a bag: the file {cause}")
            findings.damage.append(cause)


def is_other_log(path: Path) -> bool:
    """Whether it is a file that is no bag, by content or by name."""
    magics = (ZSTD_MAGIC, mcap_writer.MAGIC, sqlite_reader.MAGIC, ros1_reader.MAGIC)
    named_as_bag = path.name.endswith(_ENDINGS) or path.name == "metadata.yaml"
    return path.is_file() and not named_as_bag and not _first_bytes(path).startswith(magics)


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(len(sqlite_reader.MAGIC))


def _decompressed(messages: Messages) -> Messages:
    """Undo `ros2 bag record --compression-mode message`."""
    buffer, starts, sizes = messages.buffer, messages.starts, messages.sizes
    if not buffer.startswith(ZSTD_MAGIC, starts[0]):
        return messages
    decompressor, blobs = zstandard.ZstdDecompressor(), []
    for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
        try:
            blobs.append(decompressor.decompress(buffer[start : start + size], _LARGEST_MESSAGE))
        except zstandard.ZstdError:
            blobs.append(b"")
    return Messages(messages.channel, *packed(blobs), messages.log_times, messages.publish_times)
