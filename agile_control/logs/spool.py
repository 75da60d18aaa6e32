"""Puts a file on the disk from a thread of its own, so that the flight never waits for it."""

import math
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

BACKLOG_LIMIT = 128 << 20  # bytes held for a slow or full disk: some minutes of flight
_BEHIND = 4 << 20  # bytes; a disk with this much waiting is slow
_SYNC_PERIOD = 1.0  # s; bounds what a power loss takes
_WRITE_PERIOD = 0.05  # s
_LONGEST_WRITE = 4 << 20  # bytes
_CLOSE_TIMEOUT = 20.0  # s


class Spool:
    """Empties `unwritten` into a new file. What the disk does not take is held, and tried again.

    `disk` takes some of the bytes and says how many, or raises `OSError`.
    """

    def __init__(self, path: Path) -> None:
        self.unwritten, self.error, self.closing = bytearray(), "", threading.Event()
        self.disk: Callable[[bytearray], int] = self._append
        self._path, self._synced_at, self._is_stalled = path, -math.inf, False
        self._file: int | None = None
        self._thread = threading.Thread(target=self._run, name="bag writer", daemon=True)
        self._thread.start()

    def is_full(self) -> bool:
        """Whether no more should be given to it."""
        return len(self.unwritten) > BACKLOG_LIMIT

    def problem(self) -> str:
        """Empty if there is none."""
        if self.error:
            return f"the bag cannot be written: {self.error}"
        is_behind = self._is_stalled or len(self.unwritten) > _BEHIND
        return "the recorder is behind: the disk is slow" if is_behind else ""

    def close(self) -> None:
        """Write what is waiting, as far as the disk allows."""
        self.closing.set()
        self._thread.join(_CLOSE_TIMEOUT)
        if self._thread.is_alive():
            self.error = "the disk does not answer"

    def _run(self) -> None:
        is_last = False
        while not is_last:
            is_last = self.closing.wait(_WRITE_PERIOD)
            try:
                while taken := self.disk(offered := self.unwritten[:_LONGEST_WRITE]):
                    del self.unwritten[:taken]
                self.error, self._is_stalled = "", bool(offered)
            except OSError as error:
                self.error = error.strerror or str(error)
        if self._file is not None:
            os.close(self._file)

    def _append(self, data: bytearray) -> int:
        """With no bytes it only synchronises, if that is due."""
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        if data:
            return os.write(self._file, data)
        if self.closing.is_set() or time.monotonic() - self._synced_at >= _SYNC_PERIOD:
            os.fdatasync(self._file)
            self._synced_at = time.monotonic()
        return 0
