"""A disk that fills up or stalls under a recorder."""

import errno
import os

from agile_control.logs import Recorder


class FaultyDisk:
    """Stands between a recorder and its disk, and acts out `disk-full` and `recorder-slow`."""

    def __init__(self, recorder: Recorder) -> None:
        self._active: set[str] = set()
        self._spool, self._disk = recorder.spool, recorder.spool.disk
        self._spool.disk = self._append

    def act(self, name: str, begins: bool) -> None:
        """Begin or end a fault. Those of other parts are ignored."""
        (self._active.add if begins else self._active.discard)(name)

    def _append(self, data: bytearray) -> int:
        """A slow disk takes everything in the end; a full one does not."""
        if "disk-full" in self._active:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if "recorder-slow" in self._active and not self._spool.closing.is_set():
            return 0
        return self._disk(data)
