"""What the relay and a gateway say to each other, and the socket that they say it on."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from threading import Lock
from typing import Any, NamedTuple

from agile_control.errors import InputError
from agile_control.nodes.launching.options import Options

_RETRY = 0.05  # s


class Topic(NamedTuple):
    """A topic that one of the nodes publishes. An `urgent` one is never held back."""

    node: str
    kind: str
    latched: bool
    depth: int
    urgent: bool


class Service(NamedTuple):
    """A service of one of the nodes."""

    node: str
    kind: str


class Offer(NamedTuple):
    """Outward: all that the nodes offer, by full name."""

    topics: dict[str, Topic]
    services: dict[str, Service]


class Demand(NamedTuple):
    """Inward: the topics that have a subscriber."""

    topics: frozenset[str]


class Messages(NamedTuple):
    """Either way: topics and their CDR."""

    messages: list[tuple[str, bytes]]


class Call(NamedTuple):
    """Inward with a service's request, and outward with its response."""

    number: int
    service: str
    content: Any


class Health(NamedTuple):
    """Inward: what the relay is to report of the gateway."""

    problem: str
    figures: dict[str, Any]
    has_namesake: bool = False
    mocap_publishers: int = 0


class Channel:
    """One end. Both calls raise `OSError` or `EOFError` once the other process has gone."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        self._connection, self._lock = Connection(end.detach()), Lock()

    def send(self, item: object) -> None:
        """Send from any thread."""
        with self._lock:
            self._connection.send(item)

    def receive(self, timeout: float | None = None) -> object | None:
        """The next item, unless `timeout` [s] passes first."""
        return self._connection.recv() if self._connection.poll(timeout) else None


def accept(options: Options, gateway: str) -> Channel | None:
    """The relay's end; None if the process is to stop first."""
    with _address(options, gateway) as address, socket.socket(socket.AF_UNIX) as listener:
        with suppress(FileNotFoundError):
            os.unlink(address)
        listener.bind(address)
        os.chmod(address, 0o600)  # what comes in is unpickled
        listener.listen(1)
        listener.settimeout(_RETRY)
        while not options.stopping.is_set():
            with suppress(TimeoutError):
                return Channel(listener.accept()[0])
    return None


def connect(options: Options, gateway: str) -> Channel | None:
    """The gateway's end; None if the process is to stop first."""
    with _address(options, gateway) as address:
        while not options.stopping.wait(_RETRY):
            with socket.socket(socket.AF_UNIX) as end:
                if end.connect_ex(address) == 0:
                    return Channel(end)
    return None


@contextmanager
def _address(options: Options, gateway: str) -> Iterator[str]:
    if options.session is None:
        raise InputError("start the gateway with network:=true, or `agile-control fly --network`")
    # The folder's own path may be longer than a socket's address can be.
    folder = os.open(options.session.folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{gateway}.socket"
    finally:
        os.close(folder)
