"""Streams that reach the recorder in batches. DDS costs more a message than a stage's step."""

import time
from array import array
from collections.abc import Callable, Iterator
from itertools import accumulate

from agile_control.core.messages import Batch, cdr
from agile_control.nodes.transport import Outlet

Send = Callable[[bytes], None]


class BatchedStream:
    """Keeps each message for the recorder, and sends it by DDS if anybody else wants it.

    `peers` is how many of our own nodes read it by DDS. One in this process sets `deliver`.
    """

    def __init__(self, topic: str, outlet: Outlet, peers: int, send_batch: Send) -> None:
        self._topic, self._outlet, self._peers, self._send_batch = topic, outlet, peers, send_batch
        self.deliver: Send | None = None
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

    def flush(self) -> None:
        """Send what is kept. Another thread may be publishing meanwhile."""
        if not (count := len(self._kept)):
            return
        messages, published = zip(*self._kept[:count], strict=True)
        del self._kept[:count]
        if not (self._peers or self._is_watched):
            self._outlet.publish(messages[-1])  # so that what a late subscriber gets is never stale
        self._is_watched = self._outlet.readers() > self._peers
        first, self._count = self._count, self._count + count
        sizes, times = array("I", map(len, messages)).tobytes(), array("q", published).tobytes()
        self._send_batch(cdr.encode(Batch(self._topic, first, sizes, times, b"".join(messages))))


def unpack(data: bytes) -> Iterator[tuple[str, bytes, int, int]]:
    """The topic of each message in a batch, and what `Inbox.take_with_origin` would give."""
    batch = cdr.decode_into(data, Batch())
    sizes = array("I", batch.sizes)
    rows = zip(accumulate(sizes), sizes, array("q", batch.published), strict=True)
    for number, (end, size, published) in enumerate(rows, batch.first + 1):
        yield batch.topic, batch.messages[end - size : end], published, number
