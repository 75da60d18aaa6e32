"""The signal path inside one process. DDS costs more a message than a stage's whole step."""

import time
from array import array
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from queue import Empty, SimpleQueue

from agile_control.messages import cdr
from agile_control.messages.batch import Batch
from agile_control.nodes.transport.raw import PATIENCE, Outlet

BATCH_PERIOD = 0.05  # s; as much of a recording is lost if the process is killed
_MAILBOX_DEPTH = 32


class Mailbox:
    """An inbox for messages from another thread."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[bytes] = SimpleQueue()

    def put(self, data: bytes) -> None:
        """Deliver a message. A reader that has stopped loses the oldest."""
        if self._queue.qsize() > _MAILBOX_DEPTH:
            self.wait(0.0)
        self._queue.put(data)

    def take(self) -> bytes | None:
        """As `Inbox.take`."""
        return None if self._queue.empty() else self.wait(0.0)

    def newest(self) -> bytes | None:
        """As `Inbox.newest`."""
        data = None
        while not self._queue.empty():
            data = self.wait(0.0) or data
        return data

    def wait(self, timeout: float = PATIENCE) -> bytes | None:
        """As `Inbox.wait`."""
        try:
            return self._queue.get(True, timeout)
        except Empty:
            return None


class ComposedStream:
    """Keeps each message for the recorder, and sends it by DDS only while that has a reader."""

    def __init__(self, topic: str, outlet: Outlet) -> None:
        self._topic, self._outlet = topic, outlet
        self.readers = outlet.readers
        self.mailbox: Mailbox | None = None
        self._kept: list[tuple[bytes, int]] = []
        self._count = 0

    def publish(self, data: bytes) -> None:
        """As `Outlet.publish`."""
        self._kept.append((data, time.time_ns()))
        if self.mailbox:
            self.mailbox.put(data)
        if self._outlet.is_read:
            self._outlet.publish(data)

    def flush(self, batches: Outlet | None) -> None:
        """Send what is kept. Another thread may be publishing meanwhile."""
        if not (count := len(self._kept)):
            return
        messages, published = zip(*self._kept[:count], strict=True)
        del self._kept[:count]
        if not self._outlet.is_read:  # so that what a late subscriber gets is never long stale
            self._outlet.publish(messages[-1])
        self._outlet.look()
        if batches:
            sizes, times = array("I", map(len, messages)).tobytes(), array("q", published).tobytes()
            batch = Batch(self._topic, self._count, sizes, times, b"".join(messages))
            batches.publish(cdr.encode(batch))
        self._count += count


class Exchange:
    """What composed nodes have in place of DDS."""

    def __init__(self) -> None:
        self.streams: dict[str, ComposedStream] = {}  # by topic
        self.mailboxes: dict[tuple[str, str], Mailbox] = defaultdict(Mailbox)  # by reader and topic

    def connect(self, reader: str, topic: str) -> None:
        """Deliver each message of a stream to one node."""
        self.streams[topic].mailbox = self.mailboxes[reader, topic]

    def flush(self, batches: Outlet | None) -> None:
        """Call every `BATCH_PERIOD`, with the recorder's topic if there is a recorder."""
        for stream in self.streams.values():
            stream.flush(batches)


def unpack(batch: Batch) -> Iterator[tuple[bytes, int, int]]:
    """Each message as `Inbox.take_with_origin` would give it."""
    sizes = array("I", batch.sizes)
    rows = zip(accumulate(sizes), sizes, array("q", batch.published), strict=True)
    for number, (end, size, published) in enumerate(rows, batch.first + 1):
        yield batch.messages[end - size : end], published, number
