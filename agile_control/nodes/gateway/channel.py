"""The pipe between the relay and a gateway, over which each calls the other."""

from collections.abc import Callable
from multiprocessing.connection import Connection
from threading import Lock
from typing import Any, NamedTuple

NAMESAKE = "another vehicle on the network has this namespace: change it, or ROS_DOMAIN_ID"


class Topic(NamedTuple):
    """A topic that one of the nodes publishes. An `urgent` one is never held back."""

    node: str
    kind: str
    latched: bool
    depth: int
    urgent: bool


class Health(NamedTuple):
    """What the relay is to report of a gateway."""

    problem: str
    figures: dict[str, Any]
    has_namesake: bool = False
    mocap_publishers: int = 0


class Channel:
    """One end, and what the other may call there. Raises `OSError` or `EOFError` if that is gone.

    A gateway takes the `offer` of all topics and services, `messages`, and the `response` to a
    call. The relay takes `health`, the `demand` for topics, `messages`, and a service's `call`.
    """

    def __init__(self, descriptor: int, **handlers: Callable[..., object]) -> None:
        self._connection, self._lock, self.handlers = Connection(descriptor), Lock(), handlers

    def send(self, handler: str, *arguments: Any) -> None:
        """Call the other end, from any thread."""
        with self._lock:
            self._connection.send((handler, arguments))

    def receive(self, timeout: float | None = None) -> None:
        """Handle the next call, unless `timeout` [s] passes first."""
        if self._connection.poll(timeout):
            handler, arguments = self._connection.recv()
            self.handlers[handler](*arguments)
