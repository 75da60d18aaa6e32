"""Sends telemetry no faster than the link takes it, so that replies and discovery find room."""

import fcntl
import math
import struct
import termios
from collections import deque
from collections.abc import Callable
from contextlib import suppress

WINDOW = 6000  # bytes that may wait in the kernel, which counts 1 to 2 kB for a small packet
_STANDSTILL = 0.06  # s; even at 200 kbit/s a full-sized packet leaves in less
_STUCK_FOR = 1.0  # s after which what did not move is looked at afresh
_MOST_STUCK = 100_000  # bytes: half of a socket's usual buffer
_HEADERS = 120  # bytes of RTPS, UDP and IP round a message
_BURST = 0.05  # s of the rate limit that may go at once
_INT = struct.Struct("i")


def queued(sockets: list[int]) -> int:
    """What the sockets have sent that has not left the computer, in the kernel's bytes."""
    total = 0
    for descriptor in sockets:
        with suppress(OSError):
            total += _INT.unpack(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0]
    return total


class Uplink:
    """A short queue a topic, served in turn while the link has room. The oldest are dropped.

    `queued` gives the bytes that wait in the kernel, and `limit` [bytes/s] is 0 for none.
    """

    def __init__(self, queued: Callable[[], int], limit: float) -> None:
        self._queued, self._limit = queued, limit
        self._waiting: dict[str, deque[bytes]] = {}
        self._before = self._stuck = 0
        self._moved = self._stuck_since = self._paid_until = -math.inf
        self.sent = self.dropped = 0

    def put(self, topic: str, data: bytes, depth: int) -> None:
        """Queue a message behind at most `depth` - 1 others of its topic."""
        queue = self._waiting.setdefault(topic, deque(maxlen=depth))
        self.dropped += len(queue) == depth
        queue.append(data)

    def send(self, now: float, publish: Callable[[str, bytes], int]) -> bool:
        """Send what there is room for; True if more waits. `publish` returns its readers."""
        while self._waiting and self._has_room(now):
            topic = next(iter(self._waiting))
            queue = self._waiting.pop(topic)
            data = queue.popleft()
            if queue:
                self._waiting[topic] = queue
            size = publish(topic, data) * (len(data) + _HEADERS)
            self.sent += 1
            if self._limit:
                self._paid_until = max(self._paid_until, now - _BURST) + size / self._limit
        return bool(self._waiting)

    def _has_room(self, now: float) -> bool:
        queued = self._queued()
        if now > self._stuck_since + _STUCK_FOR:
            self._stuck = 0
        self._stuck = min(self._stuck, queued)
        if queued < self._before or queued < self._stuck + WINDOW:
            self._moved = now
        elif now > self._moved + _STANDSTILL:
            # Packets for a computer that has gone wait seconds for its address, and block nothing.
            self._stuck, self._stuck_since = min(queued, _MOST_STUCK), now
        self._before = queued
        return queued < self._stuck + WINDOW and now >= self._paid_until
