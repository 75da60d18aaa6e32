"""A rosbag2 of one indexed MCAP file, written with the `mcap` library's records, by the chunk.

The library's `Writer` takes one message a call, which doubles the time of a simulated flight.
"""

import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Lock

import numpy as np
import yaml
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

from agile_control.logs.schemas import FILE_NAME, METADATA_NAME, Channel

MAGIC = b"\x89MCAP0\r\n"
RECORD_PREFIX = struct.Struct("<BQ")  # opcode, and the length of what follows
_MESSAGE_HEADER = np.dtype("u1, <u8, <u2, <u4, <u8, <u8")  # prefix, channel, sequence, two times
_NO_QOS = {"offered_qos_profiles": ""}
Numbers = NDArray[np.int64]
Chunk = tuple[bytes, int, int, dict[int, Numbers]]  # records, first and last time, indexes


class McapWriter:
    """Gives its bytes to `write`. Channels are numbered from 1, and times are in nanoseconds."""

    def __init__(
        self, write: Callable[[bytes], None], channels: Sequence[Channel], metadata: dict[str, str]
    ) -> None:
        self._write, self._size, self._metadata = write, 0, metadata
        self._channels = dict(enumerate(channels, 1))
        self._chunks: list[records.ChunkIndex] = []
        self._counts: Counter[int] = Counter()
        numbered = self._channels.items()
        self._definitions = [
            *(records.Schema(n, c.definition.encode(), "ros2msg", c.type) for n, c in numbered),
            *(records.Channel(n, c.topic, "cdr", _NO_QOS, n) for n, c in numbered),
        ]
        # Outside any chunk, so that a file whose end never gets written can be read.
        self._put(MAGIC, records.Header("ros2", METADATA_NAME), *self._definitions)
        start = self._put(records.Metadata(METADATA_NAME, metadata))
        self._index = records.MetadataIndex(start, self._size - start, METADATA_NAME)
        self.waiting: list[Chunk] = []
        self._packer, self._lock = ThreadPoolExecutor(1, "bag packer"), Lock()
        self._packing: Future[None] | None = None

    def chunk(
        self, messages: list[bytes], channels: Numbers, logged: Numbers, sent: Numbers
    ) -> Chunk:
        """The messages as they go into `waiting`."""
        sizes = np.fromiter(map(len, messages), np.int64) + _MESSAGE_HEADER.itemsize
        headers = np.empty(len(messages), _MESSAGE_HEADER)
        values = Opcode.MESSAGE, sizes - RECORD_PREFIX.size, channels, 0, logged, sent
        for number, value in enumerate(values):
            headers[f"f{number}"] = value
        parts = messages * 2
        parts[::2], parts[1::2] = headers.view(f"V{headers.itemsize}").tolist(), messages
        entries = np.column_stack([logged, np.cumsum(sizes) - sizes]).astype("<u8")
        indexes = {n: own for n in self._channels if len(own := entries[channels == n])}
        if self._packing:
            self._packing.result()  # long done, unless a simulation outruns the compression
        return b"".join(parts), int(logged.min()), int(logged.max()), indexes

    def pack(self) -> None:
        """Another thread compresses and writes what is `waiting`, with no interpreter lock."""
        with suppress(RuntimeError):  # the program is ending, and `finish` will do it
            self._packing = self._packer.submit(self._put_waiting)

    def finish(self) -> str:
        """Write the summary and the footer, and give the text of metadata.yaml."""
        self._packer.shutdown()
        self._put_waiting()
        first = min((chunk.message_start_time for chunk in self._chunks), default=0)
        last = max((chunk.message_end_time for chunk in self._chunks), default=0)
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            schema_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=len(self._chunks),
            message_count=self._counts.total(),
            message_start_time=first,
            message_end_time=last,
            metadata_count=1,
        )
        self._put(records.DataEnd(0))
        start = self._put(*self._definitions, statistics, *self._chunks, self._index)
        self._put(records.Footer(start, summary_offset_start=0, summary_crc=0), MAGIC)
        return yaml.safe_dump({"rosbag2_bagfile_information": self._information(first, last)})

    def _information(self, first: int, last: int) -> dict[str, object]:
        def extent() -> dict[str, object]:
            return {
                "starting_time": {"nanoseconds_since_epoch": first},
                "duration": {"nanoseconds": last - first},
                "message_count": self._counts.total(),
            }

        encoding = {"serialization_format": "cdr", **_NO_QOS}
        return extent() | {
            "version": 6,  # the oldest that has custom_data
            "storage_identifier": "mcap",
            "relative_file_paths": [FILE_NAME],
            "topics_with_message_count": [
                {
                    "topic_metadata": {"name": topic, "type": kind, **encoding},
                    "message_count": self._counts[number],
                }
                for number, (topic, kind, _) in self._channels.items()
            ],
            "compression_format": "",
            "compression_mode": "",
            "files": [{"path": FILE_NAME, **extent()}],
            "custom_data": self._metadata,
        }

    def _put_waiting(self) -> None:
        with self._lock:  # an interrupt can leave a thread that `shutdown` does not know of
            while self.waiting:
                self._put_chunk(*self.waiting.pop(0))

    def _put_chunk(self, data: bytes, first: int, last: int, indexes: dict[int, Numbers]) -> None:
        packed, offsets = zstandard.compress(data, 1), {}
        start = self._put(records.Chunk("zstd", packed, last, first, zlib.crc32(data), len(data)))
        end = self._size
        for channel, entries in indexes.items():
            self._counts[channel] += len(entries)
            body = struct.pack("<HI", channel, entries.nbytes) + entries.tobytes()
            offsets[channel] = self._put(RECORD_PREFIX.pack(Opcode.MESSAGE_INDEX, len(body)), body)
        index = records.ChunkIndex(
            chunk_start_offset=start,
            chunk_length=end - start,
            compression="zstd",
            compressed_size=len(packed),
            uncompressed_size=len(data),
            message_start_time=first,
            message_end_time=last,
            message_index_length=self._size - end,
            message_index_offsets=offsets,
        )
        self._chunks.append(index)

    def _put(self, *parts: records.McapRecord | bytes) -> int:
        """Write these, and say where they begin."""
        builder, start = RecordBuilder(), self._size
        for part in parts:
            if isinstance(part, bytes):
                builder.write(part)
            else:
                part.write(builder)
        self._size += builder.count
        self._write(builder.end())
        return start
