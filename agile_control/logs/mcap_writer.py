"""An indexed MCAP file, written with the `mcap` library's records, a whole chunk at a time.

The library's `Writer` takes one message a call, which doubles the time of a simulated flight.
"""

import struct
import zlib
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

from agile_control.logs.storage import METADATA_NAME, Channel

MAGIC = b"\x89MCAP0\r\n"
RECORD_PREFIX = struct.Struct("<BQ")  # opcode, and the length of what follows
MESSAGE_HEADER = np.dtype(
    {
        "names": ["opcode", "length", "channel", "sequence", "log_time", "publish_time"],
        "formats": ["u1", "<u8", "<u2", "<u4", "<u8", "<u8"],
    }
)
NO_QOS = {"offered_qos_profiles": ""}
Numbers = NDArray[np.int64]


class McapWriter:
    """Gives its bytes to `write`. Channels are numbered from 1, and times are in nanoseconds."""

    def __init__(
        self, write: Callable[[bytes], None], channels: Sequence[Channel], metadata: dict[str, str]
    ) -> None:
        self._write, self._size = write, 0
        self._chunks: list[records.ChunkIndex] = []
        self._counts: Counter[int] = Counter()
        self._definitions: list[records.McapRecord] = [
            records.Schema(number, channel.definition.encode(), "ros2msg", channel.type)
            for number, channel in enumerate(channels, 1)
        ]
        self._definitions += [
            records.Channel(number, channel.topic, "cdr", NO_QOS, number)
            for number, channel in enumerate(channels, 1)
        ]
        # Outside any chunk, so that a file whose end never gets written can be read.
        self._put(MAGIC, records.Header("ros2", METADATA_NAME), *self._definitions)
        start = self._put(records.Metadata(METADATA_NAME, metadata))
        self._metadata = records.MetadataIndex(start, self._size - start, METADATA_NAME)

    def add(
        self, messages: Sequence[bytes], channels: Numbers, logged: Numbers, published: Numbers
    ) -> None:
        """Write one chunk and its indexes."""
        sizes = np.fromiter(map(len, messages), np.int64) + MESSAGE_HEADER.itemsize
        headers = np.zeros(len(messages), MESSAGE_HEADER)
        headers["opcode"], headers["length"] = Opcode.MESSAGE, sizes - RECORD_PREFIX.size
        headers["channel"], headers["log_time"] = channels, logged
        headers["publish_time"] = published
        parts = [b""] * (2 * len(messages))
        parts[::2], parts[1::2] = headers.view(f"V{MESSAGE_HEADER.itemsize}").tolist(), messages
        data = b"".join(parts)
        compressed, first, last = zstandard.compress(data, 1), int(logged.min()), int(logged.max())
        chunk = records.Chunk(
            compression="zstd",
            data=compressed,
            message_start_time=first,
            message_end_time=last,
            uncompressed_crc=zlib.crc32(data),
            uncompressed_size=len(data),
        )
        start = self._put(chunk)
        end, offsets = self._size, {}
        entries = np.column_stack([logged, np.cumsum(sizes) - sizes]).astype("<u8")
        for channel in set(channels.tolist()):
            own = entries[channels == channel]
            self._counts[channel] += len(own)
            body = struct.pack("<HI", channel, own.nbytes) + own.tobytes()
            offsets[channel] = self._put(RECORD_PREFIX.pack(Opcode.MESSAGE_INDEX, len(body)), body)
        index = records.ChunkIndex(
            chunk_start_offset=start,
            chunk_length=end - start,
            compression="zstd",
            compressed_size=len(compressed),
            uncompressed_size=len(data),
            message_start_time=first,
            message_end_time=last,
            message_index_length=self._size - end,
            message_index_offsets=offsets,
        )
        self._chunks.append(index)

    def finish(self) -> records.Statistics:
        """Write the summary and the footer."""
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._definitions) // 2,
            schema_count=len(self._definitions) // 2,
            channel_message_counts=self._counts,
            chunk_count=len(self._chunks),
            message_count=self._counts.total(),
            message_start_time=min((one.message_start_time for one in self._chunks), default=0),
            message_end_time=max((one.message_end_time for one in self._chunks), default=0),
            metadata_count=1,
        )
        self._put(records.DataEnd(0))
        start = self._put(*self._definitions, statistics, *self._chunks, self._metadata)
        self._put(records.Footer(start, summary_offset_start=0, summary_crc=0), MAGIC)
        return statistics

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
