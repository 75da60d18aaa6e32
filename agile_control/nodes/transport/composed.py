"""The signal path inside one process."""

from queue import Empty, SimpleQueue

from agile_control.core.messages import cdr
from agile_control.nodes.transport import PATIENCE

_MAILBOX_DEPTH = 32


class Mailbox:
    """An inbox for messages from another thread."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[bytes] = SimpleQueue()
        self._lingered: bytes | None = None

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
        data, self._lingered = self._lingered, None
        while not self._queue.empty():
            data = self.wait(0.0) or data
        return data

    def linger(self, stamp: float, timeout: float) -> None:
        """Give the message with this stamp up to `timeout` [s] to come, for `newest` to take."""
        data = self.newest()
        if not (data and cdr.stamp_of(data) == stamp):
            data = self.wait(timeout) or data
        self._lingered = data

    def wait(self, timeout: float = PATIENCE) -> bytes | None:
        """As `Inbox.wait`."""
        try:
            return self._queue.get(True, timeout)
        except Empty:
            return None
