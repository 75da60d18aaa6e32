"""The console's loop. Drawing has its own thread, so a stalled screen never holds up a key."""

import os
import shutil
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from agile_control.core.messages import topics
from agile_control.nodes.console import screen
from agile_control.nodes.console.keys import NEXT, QUIT, Keys
from agile_control.nodes.console.node import Remote

_KEYBOARD, _DISPLAY = 0, 1
_DRAW_PERIOD = 0.1  # s
# The alternate screen, no cursor, and marks around pasted text.
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?25l\x1b[?2004h", "\x1b[?2004l\x1b[?25h\x1b[?1049l"


def operate(remote: Remote, title: str) -> None:
    """Show the vehicle and pass the keys on, until the operator quits or the terminal closes."""
    keys, done = Keys(), Event()

    def draw() -> None:
        shown = ""
        while not done.wait(_DRAW_PERIOD):
            content = screen.lines(remote, title, keys.question(time.monotonic()))
            if (drawing := screen.drawing(content, *shutil.get_terminal_size())) != shown:
                _write(shown := drawing)

    painter = Thread(target=draw, daemon=True)
    with _raw_terminal():
        painter.start()
        try:
            while typed := os.read(_KEYBOARD, 4096):
                armed = getattr(remote.newest(topics.STATUS)[0], "armed", False)
                for command in keys.read(typed.decode(errors="replace"), time.monotonic(), armed):
                    if command == QUIT:
                        return
                    if command == NEXT:
                        remote.trajectories.rotate(-1)
                    else:
                        remote.command(command)
        finally:
            done.set()
            painter.join(1.0)


@contextmanager
def _raw_terminal() -> Iterator[None]:
    """Raw, so that neither Ctrl-S nor Ctrl-Z can freeze it. What was typed before is dropped."""
    before = termios.tcgetattr(_KEYBOARD)
    tty.setraw(_KEYBOARD, termios.TCSAFLUSH)
    _write(_ENTER)
    try:
        yield
    finally:
        _write(_LEAVE)
        with suppress(termios.error):
            termios.tcsetattr(_KEYBOARD, termios.TCSAFLUSH, before)


def _write(text: str) -> None:
    data = text.encode(errors="replace")
    with suppress(OSError):  # the terminal has closed, which the keyboard will report
        while data:
            data = data[os.write(_DISPLAY, data) :]
