"""From a bag's files to one table for each topic."""

import io
import re
import struct
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg
from rosbags.typesys import get_typestore as typestore

from agile_control.core.messages import topics
from agile_control.core.messages.definitions import definition
from agile_control.errors import InputError
from agile_control.logs import columns, mcap_writer, ros1_reader, sqlite_reader
from agile_control.logs.mcap_reader import McapReader
from agile_control.logs.storage import ZSTD_MAGIC, Channel, Findings, Messages, packed
from agile_control.logs.table import Table, TableBuilder

_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd", ".bag")
_LARGEST_MESSAGE = 1 << 28  # bytes, once decompressed

Chooser = Callable[[Channel], bool]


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


def load(files: list[Path], wanted: Chooser, kept: Chooser, unwritten: bytes) -> Contents:
    """Decode the `wanted` channels, and hold the `kept` ones as they are.

    `unwritten` is the end of the file, if the disk refused it.
    """
    contents = Contents()
    layouts: dict[Channel, list[columns.Leaf]] = {}
    builders: dict[str, TableBuilder] = defaultdict(TableBuilder)
    for file in files:
        findings, unreadable = Findings(contents.metadata), 0
        for messages in _read_file(file, findings, unwritten, alone=len(files) == 1):
            channel = messages.channel
            if contents.types.setdefault(channel.topic, channel.type) != channel.type:
                continue
            contents.counts[channel.topic] += len(messages.starts)
            if not wanted(channel):
                if kept(channel):
                    held = contents.kept.setdefault(channel.topic, Undecoded(channel, file))
                    buffer, starts, sizes = _decompressed(messages)
                    held.log_times += messages.log_times.tolist()
                    held.data += map(buffer.__getitem__, map(slice, starts, starts + sizes))
                continue
            if channel not in layouts:
                layouts[channel] = _layout(channel, file)
            decoded, intact = columns.decode(layouts[channel], *_decompressed(messages))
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


def table_of(topic: str, messages: Sequence[bytes]) -> Table:
    """Encoded messages of one of our topics, which were never logged, as a table."""
    layout = _layout(Channel(topic, topics.ROS_TYPES[topic], ""), Path())
    decoded, _ = columns.decode(layout, *packed(messages))
    never = np.zeros(len(messages), np.int64)
    return Table({**decoded, "log_time": never, "publish_time": never})


def _read_file(file: Path, findings: Findings, unwritten: bytes, alone: bool) -> Iterator[Messages]:
    if unwritten:
        written = file.read_bytes() if file.is_file() else b""
        yield from McapReader(io.BytesIO(written + unwritten), findings)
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
                yield from McapReader(stream, findings)
        elif magic == sqlite_reader.MAGIC:
            yield from sqlite_reader.read_sqlite(source, Path(scratch), findings)
        elif magic.startswith(ros1_reader.MAGIC):
            yield from ros1_reader.read_ros1(source, findings)
        else:
            cause = "is neither MCAP nor sqlite3" if magic else "is empty"
            if alone:
                raise InputError(f"{file}: not a bag: the file {cause}")
            findings.damage.append(cause)


def is_text_file(path: Path) -> bool:
    """Whether it should be read as a table, being a file that is no bag by content or by name."""
    magics = (ZSTD_MAGIC, mcap_writer.MAGIC, sqlite_reader.MAGIC, ros1_reader.MAGIC)
    named_as_bag = path.name.endswith(_ENDINGS) or path.name == "metadata.yaml"
    return path.is_file() and not named_as_bag and not _first_bytes(path).startswith(magics)


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(len(sqlite_reader.MAGIC))


def _decompressed(messages: Messages) -> tuple[bytes, columns.Rows, columns.Rows]:
    """Undo `ros2 bag record --compression-mode message`."""
    buffer, starts, sizes = messages.buffer, messages.starts, messages.sizes
    if not buffer.startswith(ZSTD_MAGIC, starts[0]):
        return buffer, starts, sizes
    decompressor, blobs = zstandard.ZstdDecompressor(), []
    for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
        try:
            blobs.append(decompressor.decompress(buffer[start : start + size], _LARGEST_MESSAGE))
        except zstandard.ZstdError:
            blobs.append(b"")
    return packed(blobs)


def _layout(channel: Channel, file: Path) -> list[columns.Leaf]:
    with _readable(channel, file):
        return list(columns.leaves(_definitions(channel), channel.type))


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
