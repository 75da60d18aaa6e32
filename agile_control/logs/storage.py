"""What the readers of every storage format give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agile_control.logs.schemas import Channel

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Messages(NamedTuple):
    """Consecutive messages of one channel, as slices of a buffer. Times are in nanoseconds."""

    channel: Channel
    buffer: bytes
    starts: NDArray[np.intp]
    sizes: NDArray[np.intp]
    log_times: NDArray[np.int64]
    publish_times: NDArray[np.int64]


@dataclass
class Findings:
    """What a reader met in a file besides its messages."""

    metadata: dict[str, str] = field(default_factory=dict)
    damage: list[str] = field(default_factory=list)
    share_read: float = 0.0  # of the file, so far


def packed(blobs: Sequence[bytes]) -> tuple[bytes, NDArray[np.intp], NDArray[np.intp]]:
    """Separate messages as one buffer, with the start and size of each."""
    sizes = np.fromiter(map(len, blobs), np.intp, len(blobs))
    return b"".join(blobs), np.cumsum(sizes) - sizes, sizes


def grouped(
    batch: dict[int, list[tuple[int, bytes]]], channels: Mapping[int, Channel]
) -> Iterator[Messages]:
    """Empties a batch of log times and messages, which is keyed by the number of their channel."""
    for number, rows in batch.items():
        times, blobs = zip(*rows, strict=True)
        log_times = np.array(times)
        yield Messages(channels[number], *packed(blobs), log_times, log_times)
    batch.clear()
