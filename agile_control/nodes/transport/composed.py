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
_UNREAD_STRIDE = 25  # so that what a late subscriber gets is never long out of date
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


class Batcher:
    """Collects one thread's messages for the recorder."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._pending: dict[str, tuple[list[bytes], list[int]]] = defaultdict(lambda: ([], []))
        self._counts: dict[str, int] = defaultdict(int)
        self._due = 0.0

    def add(self, topic: str, data: bytes) -> None:
        """Keep a message, and send all that are kept when it is time."""
        messages, published = self._pending[topic]
        messages.append(data)
        published.append(time.time_ns())
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        """Send what is kept."""
        self._due = time.monotonic() + BATCH_PERIOD
        for topic, (messages, published) in self._pending.items():
            sizes, times = array("I", map(len, messages)).tobytes(), array("q", published).tobytes()
            batch = Batch(topic, self._counts[topic], sizes, times, b"".join(messages))
            self._outlet.publish(cdr.encode(batch))
            self._counts[topic] += len(messages)
        self._pending.clear()


def unpack(batch: Batch) -> Iterator[tuple[bytes, int, int]]:
    """Each message as `Inbox.take_with_origin` would give it."""
    sizes = array("I", batch.sizes)
    rows = zip(accumulate(sizes), sizes, array("q", batch.published), strict=True)
    for number, (end, size, published) in enumerate(rows, batch.first + 1):
        yield batch.messages[end - size : end], published, number


class ComposedStream:
    """Delivers to this process's mailboxes, to the recorder in batches, and by DDS on demand."""

    def __init__(
        self, topic: str, outlet: Outlet, mailboxes: list[Mailbox], batcher: Batcher | None
    ) -> None:
        self._topic, self._outlet, self._mailboxes, self._batcher = (
            topic,
            outlet,
            mailboxes,
            batcher,
        )
        self.readers = outlet.readers
        self._count = 0

    def publish(self, data: bytes) -> None:
        """As `Outlet.publish`."""
        self._count += 1
        if self.readers() or self._count % _UNREAD_STRIDE == 0:
            self._outlet.publish(data)
        if self._batcher:
            self._batcher.add(self._topic, data)
        for mailbox in self._mailboxes:
            mailbox.put(data)
