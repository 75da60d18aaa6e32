"""Puts a bag on the disk from a thread of its own, so that the flight never waits for it."""

import math
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import yaml
from mcap.records import Statistics

from agile_control.logs.mcap_writer import NO_QOS, McapWriter, Numbers
from agile_control.logs.storage import Channel

FILE_NAME = "bag_0.mcap"
BACKLOG_LIMIT = 128 << 20  # bytes held for a slow or full disk: some minutes of flight
_BEHIND = 4 << 20  # bytes; a disk with this much waiting is slow
_SYNC_PERIOD = 1.0  # s; bounds what a power loss takes
_WRITE_PERIOD = 0.05  # s
_LONGEST_WRITE = 4 << 20  # bytes
_CLOSE_TIMEOUT = 20.0  # s


class Disk(Protocol):
    """Where a bag's bytes go. Only the spool's thread calls it."""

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


class Spool:
    """Empties `unwritten` onto the disk. What the disk does not take is held, and tried again."""

    def __init__(self, disk: Disk) -> None:
        self.disk, self.unwritten = disk, bytearray()
        self.error, self.stalled = "", False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="bag writer", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Write what is waiting, as far as the disk allows."""
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT)
        if self._thread.is_alive():
            self.error = "the disk does not answer"

    def _run(self) -> None:
        while not self._closing.wait(_WRITE_PERIOD):
            self._drain(final=False)
        self._drain(final=True)
        self.disk.close()

    def _drain(self, final: bool) -> None:
        try:
            while taken := self.disk.append(offered := self.unwritten[:_LONGEST_WRITE], final):
                del self.unwritten[:taken]
            self.error, self.stalled = "", bool(offered)
        except OSError as error:
            self.error = error.strerror or str(error)


class BagWriter:
    """A rosbag2 of one MCAP file. Neither compression nor the disk holds the caller up."""

    def __init__(self, folder: Path, channels: Sequence[Channel], metadata: dict[str, str]) -> None:
        self.spool = Spool(BagFile(folder / FILE_NAME))
        self._folder, self._channels, self._metadata = folder, channels, metadata
        self._mcap = McapWriter(self.spool.unwritten.extend, channels, metadata)
        self._packer = ThreadPoolExecutor(1, "bag packer")
        self._packing: Future[None] | None = None
        self._lost = 0

    def add(self, messages: Sequence[bytes], *columns: Numbers) -> None:
        """As `McapWriter.add`. If too much is waiting for the disk, the messages count as lost."""
        if self._packing:
            self._packing.result()  # long done, unless a simulation outruns the compression
        if len(self.spool.unwritten) > BACKLOG_LIMIT:
            self._lost += len(messages)
            return
        try:
            self._packing = self._packer.submit(self._mcap.add, messages, *columns)
        except RuntimeError:  # the program is ending, and Python starts no more work
            self._mcap.add(messages, *columns)

    def warning(self) -> str:
        """What is wrong with the recording; empty if nothing is."""
        spool, problems = self.spool, []
        if spool.error:
            problems.append(f"the bag cannot be written: {spool.error}")
        elif spool.stalled or len(spool.unwritten) > _BEHIND:
            problems.append("the recorder is behind: the disk is slow")
        if self._lost:
            problems.append(f"{self._lost} messages were left out of the bag")
        return "; ".join(problems)

    def close(self) -> None:
        """Write the index and metadata.yaml, as far as the disk allows."""
        self._packer.shutdown()
        description = self._description(self._mcap.finish())
        self.spool.close()
        try:
            if not self.spool.unwritten:
                (self._folder / "metadata.yaml").write_text(description, encoding="utf-8")
        except OSError as error:
            self.spool.error = error.strerror or str(error)

    def _description(self, totals: Statistics) -> str:
        def extent() -> dict[str, object]:
            return {
                "starting_time": {"nanoseconds_since_epoch": totals.message_start_time},
                "duration": {"nanoseconds": totals.message_end_time - totals.message_start_time},
                "message_count": totals.message_count,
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
                        **NO_QOS,
                    },
                    "message_count": totals.channel_message_counts[number],
                }
                for number, channel in enumerate(self._channels, 1)
            ],
            "compression_format": "",
            "compression_mode": "",
            "files": [{"path": FILE_NAME, **extent()}],
            "custom_data": self._metadata,
        }
        return yaml.safe_dump({"rosbag2_bagfile_information": information}, sort_keys=False)
