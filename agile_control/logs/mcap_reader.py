"""Reads an MCAP file from its start, so that one with no end or a bad chunk gives up the rest.

The `mcap` library stops at the first fault and drops a chunk that is cut short.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import lz4.frame
import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from numpy.lib.stride_tricks import sliding_window_view

from agile_control.logs.mcap_writer import MAGIC, RECORD_PREFIX
from agile_control.logs.schemas import METADATA_NAME, Channel
from agile_control.logs.storage import Findings, Messages

MESSAGE_HEADER = np.dtype(
    {
        "names": ["opcode", "length", "channel", "sequence", "log_time", "publish_time"],
        "formats": ["u1", "<u8", "<u2", "<u4", "<u8", "<u8"],
    }
)
_CHUNK_HEADER = struct.Struct("<QQQII")  # two times, size, CRC, length of the compression's name
_LARGEST_CHUNK = 1 << 30  # bytes
_LOOSE_BATCH = 1 << 20  # bytes of messages outside chunks that are decoded together
_MALFORMED = (McapError, struct.error, ValueError, RuntimeError, zstandard.ZstdError)


class McapReader:
    """Iterates over the messages of a seekable stream, and tells `findings` what was lost."""

    def __init__(self, stream: BinaryIO, findings: Findings) -> None:
        self._stream, self._findings = stream, findings
        self._schemas: dict[int, records.Schema] = {}
        self._channels: dict[int, Channel] = {}
        self._skipped = 0

    def __iter__(self) -> Iterator[Messages]:
        size = self._stream.seek(0, io.SEEK_END)
        at = self._stream.seek(len(MAGIC))
        loose, opcode = bytearray(), None
        while opcode != Opcode.FOOTER and at + RECORD_PREFIX.size <= size:
            prefix = self._stream.read(RECORD_PREFIX.size)
            opcode, length = RECORD_PREFIX.unpack(prefix)
            if opcode == 0:  # after a power loss, a file often ends in zeros
                break
            body = self._stream.read(min(length, size - at, _LARGEST_CHUNK))
            if opcode != Opcode.CHUNK:
                loose += prefix + body
            if opcode == Opcode.CHUNK or len(loose) > _LOOSE_BATCH:
                yield from self._records(bytes(loose))
                loose.clear()
            if opcode == Opcode.CHUNK:
                yield from self._records(self._unpacked(body, whole=len(body) == length))
            if len(body) < length:
                break
            at += RECORD_PREFIX.size + length
            self._findings.share_read = at / size
        yield from self._records(bytes(loose))
        if self._skipped:
            self._findings.damage.append(f"has {self._skipped} damaged parts, which were skipped")
        if opcode != Opcode.FOOTER:
            rest = f", with {size - at} bytes unfinished" if at < size else ""
            self._findings.damage.append(f"is cut short after byte {at}{rest}")

    def _unpacked(self, body: bytes, whole: bool) -> bytes:
        """The records of a chunk; of one that is cut short, as many as can be had."""
        try:
            _, _, size, crc, name_size = _CHUNK_HEADER.unpack_from(body)
            name_end = _CHUNK_HEADER.size + name_size
            compression, data = body[_CHUNK_HEADER.size : name_end], body[name_end + 8 :]
            limit = min(size, _LARGEST_CHUNK)
            if compression == b"zstd":
                data = zstandard.ZstdDecompressor().stream_reader(data).read(limit)
            elif compression == b"lz4":
                data = lz4.frame.LZ4FrameDecompressor().decompress(data, max_length=limit)
            elif compression:
                raise ValueError(compression)
            if whole and (len(data) != size or crc not in (0, zlib.crc32(data))):
                raise ValueError("checksum")
        except _MALFORMED:
            self._skipped += whole
            return b""
        return data

    def _records(self, data: bytes) -> Iterator[Messages]:
        offsets, at, size = [], 0, len(data)
        unpack, prefix_size, message = RECORD_PREFIX.unpack_from, RECORD_PREFIX.size, 5
        while at + prefix_size <= size:
            opcode, length = unpack(data, at)
            end = at + prefix_size + length
            if end > size or not opcode:
                break
            if opcode != message:
                self._learn(opcode, data[at + prefix_size : end])
            elif end - at >= MESSAGE_HEADER.itemsize:
                offsets.append(at)
            at = end
        if not offsets:
            return
        windows = sliding_window_view(np.frombuffer(data, np.uint8), MESSAGE_HEADER.itemsize)
        starts = np.array(offsets)
        headers = windows[starts].view(MESSAGE_HEADER)[:, 0]
        for number in np.unique(headers["channel"]).tolist():
            if number not in self._channels:
                self._skipped += 1
                continue
            chosen = headers["channel"] == number
            own = headers[chosen]
            yield Messages(
                self._channels[number],
                data,
                starts[chosen] + MESSAGE_HEADER.itemsize,
                own["length"].astype(np.intp) - (MESSAGE_HEADER.itemsize - prefix_size),
                own["log_time"].astype(np.int64),
                own["publish_time"].astype(np.int64),
            )

    def _learn(self, opcode: int, body: bytes) -> None:
        stream = ReadDataStream(io.BytesIO(body))
        try:
            if opcode == Opcode.SCHEMA:
                schema = records.Schema.read(stream)
                self._schemas[schema.id] = schema
            elif opcode == Opcode.CHANNEL:
                channel = records.Channel.read(stream)
                if known := self._schemas.get(channel.schema_id):
                    text = known.data.decode(errors="replace")
                    self._channels[channel.id] = Channel(channel.topic, known.name, text)
                else:
                    self._channels[channel.id] = Channel(channel.topic, "", "")
            elif opcode == Opcode.METADATA:
                metadata = records.Metadata.read(stream)
                if metadata.name == METADATA_NAME:
                    self._findings.metadata.update(metadata.metadata)
        except _MALFORMED:
            self._skipped += 1
