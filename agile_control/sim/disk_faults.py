"""A disk that fills up or stalls under a recorder."""

import errno
import os

from agile_control.logs import Recorder
from agile_control.logs.bag_writer import Disk


class FaultyDisk:
    """Stands between a recorder and its disk, and acts out `disk-full` and `recorder-slow`."""

    def __init__(self, recorder: Recorder) -> None:
        self._active: set[str] = set()
        recorder.wrap_disk(self._in_front_of)

    def act(self, name: str, begins: bool) -> None:
        """Begin or end a fault. Those of other parts are ignored."""
        (self._active.add if begins else self._active.discard)(name)

    def append(self, data: bytearray, final: bool) -> int:
        """See `Disk`. A slow disk takes everything in the end; a full one does not."""
        if "disk-full" in self._active:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if "recorder-slow" in self._active and not final:
            return 0
        return self._disk.append(data, final)

    def close(self) -> None:
        """See `Disk`."""
        self._disk.close()

    def _in_front_of(self, disk: Disk) -> Disk:
        self._disk = disk
        return self
