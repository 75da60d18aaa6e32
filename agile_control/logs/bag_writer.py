"""The thread that puts a bag on the disk, so that the flight never waits for it."""

import math
import os
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Protocol

import yaml

from agile_control.logs.mcap_writer import Batch, McapWriter
from agile_control.logs.storage import Channel

FILE_NAME = "bag_0.mcap"
BACKLOG_LIMIT = 128 << 20  # bytes held for a slow or full disk: some minutes of flight
_SYNC_PERIOD = 1.0  # s; bounds what a power loss takes
_LONGEST_WRITE = 4 << 20  # bytes
_CLOSE_TIMEOUT = 20.0  # s


class Disk(Protocol):
    """Where a bag's bytes go. Only the writer's thread calls it."""

    def append(self, data: bytearray, final: bool) -> int:
        """Take some of the bytes and say how many, or raise `OSError`. No more follow `final`."""

    def close(self) -> None:
        """Let go of the file."""


class BagFile:
    """A new file, made when the first bytes come and synchronised once a second."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: int | None = None
        self._synced_at = -math.inf

    def append(self, data: bytearray, final: bool) -> int:
        """See `Disk`. With no bytes it only synchronises, if that is due."""
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        if data:
            return os.write(self._file, data)
        if final or time.monotonic() - self._synced_at >= _SYNC_PERIOD:
            os.fdatasync(self._file)
            self._synced_at = time.monotonic()
        return 0

    def close(self) -> None:
        """See `Disk`."""
        if self._file is not None:
            os.close(self._file)


class BagWriter:
    """Appends batches to a rosbag2. What the disk does not take is held, and tried again."""

    def __init__(
        self, folder: Path, channels: Sequence[Channel], metadata: Mapping[str, str]
    ) -> None:
        self.folder = folder
        self.disk: Disk = BagFile(folder / FILE_NAME)
        self.disk_error = ""
        self.stalled = False
        self.lost_messages = 0
        self._channels, self._metadata = channels, dict(metadata)
        self._mcap = McapWriter(channels)
        self.unwritten = bytearray(self._mcap.start(metadata))
        self._bytes_in = self._bytes_out = 0  # each has one writer, so neither needs a lock
        self._queue: SimpleQueue[Batch | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="bag writer", daemon=True)
        self._thread.start()

    @property
    def queued(self) -> int:
        """Bytes that the thread has yet to take up."""
        return self._bytes_in - self._bytes_out

    def put(self, batch: Batch) -> None:
        """Queue a batch, or count it as lost if too much is waiting already."""
        if self.queued + len(self.unwritten) > BACKLOG_LIMIT:
            self.lost_messages += len(batch.headers)
        else:
            self._bytes_in += len(batch.data)
            self._queue.put(batch)

    def close(self) -> None:
        """Write what is waiting, the index and metadata.yaml, as far as the disk allows."""
        self._queue.put(None)
        self._thread.join(_CLOSE_TIMEOUT)
        if self._thread.is_alive():
            self.disk_error = "the disk does not answer"

    def _run(self) -> None:
        while True:
            self._drain()
            try:
                batch = self._queue.get(timeout=_SYNC_PERIOD)
            except Empty:
                continue
            if batch is None:
                break
            self.unwritten += self._mcap.chunk(batch)
            self._bytes_out += len(batch.data)
        self.unwritten += self._mcap.finish()
        self._drain(final=True)
        self.disk.close()
        if not self.unwritten:
            self._write_metadata()

    def _drain(self, final: bool = False) -> None:
        try:
            while taken := self.disk.append(self.unwritten[:_LONGEST_WRITE], final):
                del self.unwritten[:taken]
            self.stalled = bool(self.unwritten)
            self.disk_error = ""
        except OSError as error:
            self.disk_error = error.strerror or str(error)

    def _write_metadata(self) -> None:
        mcap = self._mcap

        def extent() -> dict[str, object]:
            return {
                "starting_time": {"nanoseconds_since_epoch": mcap.start_time},
                "duration": {"nanoseconds": mcap.end_time - mcap.start_time},
                "message_count": mcap.counts.total(),
            }

        information = {
            "version": 6,  # the oldest that has custom_data
            "storage_identifier": "mcap",
            "relative_file_paths": [FILE_NAME],
            **extent(),
            "topics_with_message_count": [
                {
                    "topic_metadata": {
                        "name": channel.topic,
                        "type": channel.type,
                        "serialization_format": "cdr",
                        "offered_qos_profiles": "",
                    },
                    "message_count": mcap.counts[number],
                }
                for number, channel in enumerate(self._channels, 1)
            ],
            "compression_format": "",
            "compression_mode": "",
            "files": [{"path": FILE_NAME, **extent()}],
            "custom_data": self._metadata,
        }
        text = yaml.safe_dump({"rosbag2_bagfile_information": information}, sort_keys=False)
        try:
            (self.folder / "metadata.yaml").write_text(text, encoding="utf-8")
        except OSError as error:
            self.disk_error = error.strerror or str(error)
