"""Reads an MCAP file from its start, so that one with no end or a bad chunk gives up the rest.

The `mcap` library stops at the first fault and drops a chunk that is cut short.
"""

import io
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import lz4.frame
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode

from agile_control.logs.contents import Contents
from agile_control.logs.mcap_writer import MAGIC, RECORD_PREFIX
from agile_control.logs.progress import progress
from agile_control.logs.schemas import METADATA_NAME, Channel

_CHUNK_HEADER = struct.Struct("<QQQII")  # two times, size, CRC, length of the compression's name
_MESSAGE_HEADER = struct.Struct("<BQH4xqq")  # the prefix, the channel and two times
_LARGEST_CHUNK = 1 << 30  # bytes
_MALFORMED = (McapError, struct.error, ValueError, RuntimeError, zstandard.ZstdError)


class McapReader:
    """Adds the messages of one file to `contents`."""

    def __init__(self, file: Path, contents: Contents) -> None:
        self._file, self._contents, self._skipped = file, contents, 0
        self._schemas: dict[int, tuple[str, str]] = {}
        self._takers: dict[int, Callable[[bytes, int, int], None]] = {}

    def read(self, stream: BinaryIO) -> list[str]:
        """Gives what is wrong with the file."""
        size, at, opcode = stream.seek(0, io.SEEK_END), stream.seek(len(MAGIC)), None
        with progress(desc="reading", total=size) as bar:
            while opcode != Opcode.FOOTER and at + RECORD_PREFIX.size <= size:
                opcode, length = RECORD_PREFIX.unpack(prefix := stream.read(RECORD_PREFIX.size))
                if opcode == 0:  # after a power loss, a file often ends in zeros
                    break
                body = stream.read(min(length, size - at, _LARGEST_CHUNK))
                is_chunk, is_whole = opcode == Opcode.CHUNK, len(body) == length
                self._records(self._unpacked(body, is_whole) if is_chunk else prefix + body)
                if not is_whole:
                    break
                at += RECORD_PREFIX.size + length
                bar.update(RECORD_PREFIX.size + length)
        damage = [f"has {self._skipped} damaged parts, which were skipped"] if self._skipped else []
        if opcode != Opcode.FOOTER:
            rest = f", with {size - at} bytes unfinished" if at < size else ""
            damage.append(f"is cut short after byte {at}{rest}")
        return damage

    def _unpacked(self, body: bytes, is_whole: bool) -> bytes:
        """The records of a chunk; of one that is cut short, as many as can be had."""
        try:
            _, _, size, crc, name_size = _CHUNK_HEADER.unpack_from(body)
            name_end, limit = _CHUNK_HEADER.size + name_size, min(size, _LARGEST_CHUNK)
            compression, data = body[_CHUNK_HEADER.size : name_end], body[name_end + 8 :]
            if compression == b"zstd":
                data = zstandard.ZstdDecompressor().stream_reader(data).read(limit)
            elif compression == b"lz4":
                data = lz4.frame.LZ4FrameDecompressor().decompress(data, max_length=limit)
            elif compression:
                raise ValueError(compression)
            if is_whole and (len(data) != size or crc not in (0, zlib.crc32(data))):
                raise ValueError("checksum")
        except _MALFORMED:
            self._skipped += is_whole
            return b""
        return data

    def _records(self, data: bytes) -> None:
        at, size, takers = 0, len(data), self._takers
        unpack, header, message = _MESSAGE_HEADER.unpack_from, _MESSAGE_HEADER.size, 5
        data += bytes(header)  # so that any record can be unpacked as a message is
        while at < size:
            opcode, length, number, logged, published = unpack(data, at)
            start, at = at, at + RECORD_PREFIX.size + length
            if at > size or not opcode:
                break
            if opcode != message:
                self._learn(opcode, data[start + RECORD_PREFIX.size : at])
            elif number in takers:
                takers[number](data[start + header : at], logged, published)
            else:
                self._skipped += 1

    def _learn(self, opcode: int, body: bytes) -> None:
        stream, channel = ReadDataStream(io.BytesIO(body)), None
        try:
            if opcode == Opcode.SCHEMA:
                schema = records.Schema.read(stream)
                self._schemas[schema.id] = schema.name, schema.data.decode(errors="replace")
            elif opcode == Opcode.CHANNEL:
                channel = records.Channel.read(stream)
            elif opcode == Opcode.METADATA:
                metadata = records.Metadata.read(stream)
                if metadata.name == METADATA_NAME:
                    self._contents.metadata.update(metadata.metadata)
        except _MALFORMED:
            self._skipped += 1
        if channel and channel.id not in self._takers:
            known = Channel(channel.topic, *self._schemas.get(channel.schema_id, ("", "")))
            self._takers[channel.id] = self._contents.topic(known, self._file).add
