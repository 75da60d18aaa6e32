"""Columns that wait in a temporary file: twenty minutes of flight decode to a gigabyte."""

import os
import shutil
import tempfile
import weakref
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 16  # bytes of one column that are stored together
HELD = 8 << 20  # bytes of a table that stay in memory, so that a short flight needs no file
_LEAST_FREE = 1 << 30  # bytes that are left on the disk, for the results


class Scratch:
    """The blocks of one table. The file has no name, so it goes even if the process is killed."""

    def __init__(self) -> None:
        self._size = 0

    @cached_property
    def _file(self) -> int:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, descriptor)
        return descriptor

    def put(self, block: bytes) -> bytes | int:
        """Its place in the file, or the block itself if it is to stay in memory."""
        self._size += BLOCK
        if self._size <= HELD or shutil.disk_usage(tempfile.gettempdir()).free < _LEAST_FREE:
            return block
        os.pwrite(self._file, block, self._size)
        return self._size

    def get(self, place: bytes | int) -> bytes:
        """The block that `put` took."""
        return os.pread(self._file, BLOCK, place) if isinstance(place, int) else place


class StoredColumn:
    """An array that grows at its end, and of which a slice is read when it is asked for."""

    def __init__(self, scratch: Scratch, like: NDArray[Any]) -> None:
        self.dtype, self.shape = like.dtype, (0, *like.shape[1:])
        self._row_size = like.itemsize * int(np.prod(like.shape[1:]))
        self._scratch, self._tail = scratch, bytearray()
        self._blocks: list[bytes | int] = []

    def extend(self, rows: NDArray[Any]) -> None:
        """Add rows."""
        self.shape = (self.shape[0] + len(rows), *self.shape[1:])
        self._tail += rows.tobytes()
        while len(self._tail) >= BLOCK:
            self._blocks.append(self._scratch.put(bytes(self._tail[:BLOCK])))
            del self._tail[:BLOCK]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        """Read-only, since a change would not reach the file."""
        start, stop, _ = rows.indices(self.shape[0])
        first, skipped = divmod(start * self._row_size, BLOCK)
        places = self._blocks[first : stop * self._row_size // BLOCK + 1]
        data = b"".join([*map(self._scratch.get, places), self._tail])
        return np.ndarray((stop - start, *self.shape[1:]), self.dtype, data, skipped)
