"""Streams that reach the recorder in batches. DDS costs more a message than a stage's step."""

import time
from array import array
from collections.abc import Callable, Iterator
from itertools import accumulate

from agile_control.core.messages import Batch, cdr
from agile_control.nodes.transport.raw import Outlet

BATCH_PERIOD = 0.05  # s; as much of a recording is lost if the process is killed


class BatchedStream:
    """Keeps each message for the recorder, and sends it by DDS if anybody else wants it.

    `peers` is how many of our own nodes read it by DDS. One in this process sets `deliver`.
    """

    def __init__(self, topic: str, outlet: Outlet, peers: int) -> None:
        self._topic, self._outlet, self._peers = topic, outlet, peers
        self.readers = outlet.readers
        self.deliver: Callable[[bytes], None] | None = None
        self._kept: list[tuple[bytes, int]] = []
        self._count = 0
        self._is_watched = False  # by a subscriber that is none of those

    def publish(self, data: bytes, is_superseded: bool = False) -> None:
        """As `Outlet.publish`. The next stage is spared a message that another follows at once."""
        self._kept.append((data, time.time_ns()))
        if self.deliver and not is_superseded:
            self.deliver(data)
        if self._is_watched or (self._peers and not is_superseded):
            self._outlet.publish(data)

    def batch(self) -> Batch | None:
        """Give up what is kept. Another thread may be publishing meanwhile."""
        if not (count := len(self._kept)):
            return None
        messages, published = zip(*self._kept[:count], strict=True)
        del self._kept[:count]
        if not (self._peers or self._is_watched):
            self._outlet.publish(messages[-1])  # so that what a late subscriber gets is never stale
        self._is_watched = self.readers() > self._peers
        first, self._count = self._count, self._count + count
        sizes, times = array("I", map(len, messages)).tobytes(), array("q", published).tobytes()
        return Batch(self._topic, first, sizes, times, b"".join(messages))


class Batcher:
    """Sends the batches of a process's `streams`, which are by topic."""

    def __init__(self, outlet: Outlet) -> None:
        self.streams: dict[str, BatchedStream] = {}
        self._outlet, self._encode, self._due = outlet, cdr.encoder(Batch), 0.0

    def flush_if_due(self) -> None:
        """Call after each answer, and when there has been nothing to answer."""
        if (now := time.monotonic()) > self._due:
            self._due = now + BATCH_PERIOD
            self.flush()

    def flush(self) -> None:
        """Send all that is kept."""
        for stream in self.streams.values():
            if batch := stream.batch():
                self._outlet.publish(self._encode(batch))


def unpack(batch: Batch) -> Iterator[tuple[bytes, int, int]]:
    """Each message as `Inbox.take_with_origin` would give it."""
    sizes = array("I", batch.sizes)
    rows = zip(accumulate(sizes), sizes, array("q", batch.published), strict=True)
    for number, (end, size, published) in enumerate(rows, batch.first + 1):
        yield batch.messages[end - size : end], published, number
