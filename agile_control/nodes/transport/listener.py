"""Callbacks for frequent topics. The stock executor visits every service for each message."""

import traceback
from collections.abc import Callable
from threading import Event, Thread

from rclpy.node import Node

from agile_control.nodes.launching.scheduling import schedule_thread
from agile_control.nodes.transport.raw import Inbox, Inboxes


class Listener:
    """A thread that hands each message of its inboxes to a callback, until `stopping` is set."""

    def __init__(self, node: Node, stopping: Event) -> None:
        self._node, self._stopping = node, stopping
        self._callbacks: dict[Inbox, Callable[[bytes], None]] = {}
        self._thread: Thread | None = None

    def add(self, inbox: Inbox, callback: Callable[[bytes], None]) -> None:
        """Call before `start`."""
        self._callbacks[inbox] = callback

    def start(self, priority: int) -> None:
        """Begin, at a real-time priority unless that is 0."""
        self._thread = Thread(target=self._listen, args=(priority,), name="listener")
        self._thread.start()

    def join(self) -> None:
        """Wait for the thread to end."""
        if self._thread is not None:
            self._thread.join()

    def _listen(self, priority: int) -> None:
        schedule_thread(priority, ())
        inboxes = Inboxes(self._node, len(self._callbacks))
        while not self._stopping.is_set():
            inboxes.wait(self._callbacks)
            for inbox, callback in self._callbacks.items():
                try:
                    if data := inbox.take():
                        callback(data)
                except Exception:
                    logger = self._node.get_logger()
                    logger.error(traceback.format_exc(), throttle_duration_sec=1.0)
