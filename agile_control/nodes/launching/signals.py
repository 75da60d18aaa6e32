"""What the signals that end a program mean to a flight: land first, or at a second Ctrl-C, kill."""

import math
import signal
import sys
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TextIO

KILL_THE_MOTORS = signal.SIGUSR1  # how the supervisor passes a second Ctrl-C on
STOP_PATIENCE = 60.0  # s from asking a node to stop until it is killed
LANDING = (
    "the vehicle lands before the nodes end, unless the safety pilot has it. A second Ctrl-C kills"
    " the motors"
)
_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, KILL_THE_MOTORS)
_ECHO = 0.25  # s in which a wrapper, such as `timeout` or `sudo`, repeats a Ctrl-C


class Signals:
    """Catches them, for good or for a `with` block. Only Ctrl-C kills when it comes twice."""

    def __init__(self) -> None:
        self.first = ""
        self.must_kill = False
        self._pressed = math.inf
        self._news: SimpleQueue[int] = SimpleQueue()  # an Event could deadlock in a handler
        self._before = {number: signal.signal(number, self._hear) for number in _ENDINGS}

    def wait(self, timeout: float | None = None) -> None:
        """Return at the next signal, or after `timeout` [s]."""
        with suppress(Empty):
            self._news.get(timeout=timeout)

    def __enter__(self) -> "Signals":
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _hear(self, number: int, _: object) -> None:
        if number == signal.SIGINT:
            self._pressed = min(self._pressed, now := time.monotonic())
            self.must_kill |= now > self._pressed + _ECHO
        self.must_kill |= number == KILL_THE_MOTORS
        self.first = self.first or signal.Signals(number).name
        self._news.put(number)


def outlive_the_terminal(spare: TextIO | None = None) -> None:
    """From now on, what is printed to a dead terminal or pipe goes to `spare`, or is dropped."""
    sys.stdout, sys.stderr = _Unfailing(sys.stdout, spare), _Unfailing(sys.stderr, spare)


class _Unfailing:
    def __init__(self, stream: TextIO, spare: TextIO | None) -> None:
        self._streams = [stream, spare] if spare else [stream]

    def write(self, text: str) -> int:
        for stream in self._streams:
            with suppress(OSError):
                stream.write(text)
                stream.flush()
                break
        return len(text)

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._streams[0], name)
