"""The bytes of an indexed MCAP file, a whole chunk at a time.

The `mcap` library's writer takes one message a call, which costs as much as the flight code
itself. Here NumPy lays out the messages, and the library writes every other record.
"""

import struct
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

from agile_control.logs.storage import Channel

METADATA_NAME = "agile_control"
MAGIC = b"\x89MCAP0\r\n"
MESSAGE_HEADER = np.dtype(
    [
        ("opcode", "u1"),
        ("length", "<u8"),
        ("channel", "<u2"),
        ("sequence", "<u4"),
        ("log_time", "<u8"),
        ("publish_time", "<u8"),
    ]
)
RECORD_PREFIX = struct.Struct("<BQ")  # opcode, and the length of what follows


class Batch(NamedTuple):
    """The content of one chunk, not yet compressed."""

    data: bytes
    headers: NDArray[np.void]


def lay_out(
    messages: Sequence[bytes],
    channels: NDArray[np.int64],
    log_times: NDArray[np.int64],
    publish_times: NDArray[np.int64],
) -> Batch:
    """Message records in order of time [ns]. Channels are numbered from 1."""
    headers = np.zeros(len(messages), MESSAGE_HEADER)
    headers["opcode"] = Opcode.MESSAGE
    headers["length"] = np.fromiter(map(len, messages), np.uint64, len(messages))
    headers["length"] += MESSAGE_HEADER.itemsize - RECORD_PREFIX.size
    headers["channel"] = channels
    headers["log_time"], headers["publish_time"] = log_times, publish_times
    order = np.argsort(log_times, kind="stable")
    headers = headers[order]
    parts = [b""] * (2 * len(messages))
    parts[::2] = headers.view(f"V{MESSAGE_HEADER.itemsize}").tolist()
    parts[1::2] = map(messages.__getitem__, order.tolist())
    return Batch(b"".join(parts), headers)


def _serialised(*parts: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for part in parts:
        part.write(builder)
    return bytes(builder.end())


class McapWriter:
    """Gives the bytes to append to a file: `start` once, `chunk` for each batch, then `finish`."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._size = 0
        self._chunks: list[records.McapRecord] = []
        self._metadata: list[records.McapRecord] = []
        self.counts: Counter[int] = Counter()
        self.start_time = self.end_time = 0

    def start(self, metadata: Mapping[str, str]) -> bytes:
        """The header, with all that is needed to read a file whose end never gets written."""
        name = METADATA_NAME
        data = MAGIC + _serialised(
            records.Header(profile="ros2", library=name), *self._schemas(), *self._topics()
        )
        record = _serialised(records.Metadata(name=name, metadata=dict(metadata)))
        self._metadata = [records.MetadataIndex(offset=len(data), length=len(record), name=name)]
        self._size = len(data) + len(record)
        return data + record

    def chunk(self, batch: Batch) -> bytes:
        """One compressed chunk and its message indexes."""
        times, channels = batch.headers["log_time"], batch.headers["channel"]
        first, last = int(times[0]), int(times[-1])
        self.start_time = min(self.start_time, first) if self._chunks else first
        self.end_time = max(self.end_time, last)
        compressed = self._compressor.compress(batch.data)
        chunk = _serialised(
            records.Chunk(
                compression="zstd",
                data=compressed,
                message_start_time=first,
                message_end_time=last,
                uncompressed_crc=zlib.crc32(batch.data),
                uncompressed_size=len(batch.data),
            )
        )
        sizes = batch.headers["length"] + np.uint64(RECORD_PREFIX.size)
        entries = np.column_stack([times, np.cumsum(sizes) - sizes]).astype("<u8")
        indexes, offsets = b"", {}
        for channel in set(channels.tolist()):
            own = entries[channels == channel]
            self.counts[channel] += len(own)
            offsets[channel] = self._size + len(chunk) + len(indexes)
            body = struct.pack("<HI", channel, own.nbytes) + own.tobytes()
            indexes += RECORD_PREFIX.pack(Opcode.MESSAGE_INDEX, len(body)) + body
        self._chunks.append(
            records.ChunkIndex(
                chunk_start_offset=self._size,
                chunk_length=len(chunk),
                compression="zstd",
                compressed_size=len(compressed),
                uncompressed_size=len(batch.data),
                message_start_time=first,
                message_end_time=last,
                message_index_length=len(indexes),
                message_index_offsets=offsets,
            )
        )
        self._size += len(chunk) + len(indexes)
        return chunk + indexes

    def finish(self) -> bytes:
        """The summary section and the footer."""
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self.counts,
            chunk_count=len(self._chunks),
            message_count=self.counts.total(),
            message_start_time=self.start_time,
            message_end_time=self.end_time,
            metadata_count=len(self._metadata),
            schema_count=len(self._channels),
        )
        groups: dict[Opcode, list[records.McapRecord]] = {
            Opcode.SCHEMA: self._schemas(),
            Opcode.CHANNEL: self._topics(),
            Opcode.STATISTICS: [statistics],
            Opcode.CHUNK_INDEX: self._chunks,
            Opcode.METADATA_INDEX: self._metadata,
        }
        data = _serialised(records.DataEnd(0))
        summary_start, offsets = self._size + len(data), []
        for opcode, group in groups.items():
            section = _serialised(*group)
            offsets.append(records.SummaryOffset(opcode, self._size + len(data), len(section)))
            data += section
        footer = records.Footer(summary_start, self._size + len(data), summary_crc=0)
        return data + _serialised(*offsets, footer) + MAGIC

    def _schemas(self) -> list[records.McapRecord]:
        return [
            records.Schema(number, channel.definition.encode(), "ros2msg", channel.type)
            for number, channel in enumerate(self._channels, 1)
        ]

    def _topics(self) -> list[records.McapRecord]:
        return [
            records.Channel(number, channel.topic, "cdr", {"offered_qos_profiles": ""}, number)
            for number, channel in enumerate(self._channels, 1)
        ]
