"""The simulated board's end of a serial port."""

import os
import tty
from contextlib import suppress
from pathlib import Path

_READ_SIZE = 65536


class PseudoTerminal:
    """A serial device at `path` that can be unplugged, like a USB adapter under a stable name."""

    def __init__(self, path: str | Path) -> None:
        self.path = str(path)
        self._ends: tuple[int, ...] = ()
        self.plug()

    def fileno(self) -> int | None:
        """The descriptor to wait on, or None while unplugged."""
        return self._ends[0] if self._ends else None

    def read(self) -> bytes:
        """What the computer has written, perhaps nothing."""
        with suppress(BlockingIOError):
            return os.read(self._ends[0], _READ_SIZE) if self._ends else b""
        return b""

    def write(self, data: bytes) -> int:
        """Send what fits, and say how much. As on a wire, bytes that nobody takes are lost."""
        if data and self._ends:
            with suppress(BlockingIOError):
                return os.write(self._ends[0], data)
        return 0

    def plug(self) -> None:
        """Make the device appear."""
        if self._ends:
            return
        # The far end stays open here too, or ours would fail whenever the bridge is away.
        ours, theirs = self._ends = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        link = Path(self.path)
        if link.is_symlink() and os.readlink(link).startswith("/dev/pts/"):
            link.unlink()  # left by a simulator that was killed
        link.symlink_to(os.ttyname(theirs))

    def unplug(self) -> None:
        """Make the device vanish, so that reads and writes on it fail."""
        if self._ends:
            Path(self.path).unlink(missing_ok=True)
        for descriptor in self._ends:
            os.close(descriptor)
        self._ends = ()

    close = unplug
