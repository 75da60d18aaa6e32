"""Records a flight as a rosbag2, without ever holding it up."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import Any

from agile_control.config.schema import Config
from agile_control.core.messages import Sensors, State, cdr, standard, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.logs.bag_writer import FILE_NAME, BagWriter, Disk
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.schemas import EXACT_STAMP, RECORDED, channels

_ODOMETRY_RATE = 100.0  # Hz; `state` holds every tick, and Odometry is three times its size
_CLOCK_TOLERANCE = 1.0  # s; a stamp further from the board's is on another clock
_BATCH = 256  # messages: about a millisecond of work
_FIRST_BATCH = 2048  # long enough to hold a board sample, which tells when the others were logged

_Entry = tuple[str, bytes, float, int]  # topic, CDR, stamp [s], and when it was published [ns]


class Recorder:
    """Writes `out_dir/bag`. It adds `imu/data_raw` and `odom` from `sensors` and `state`.

    A slow or full disk raises nothing: it sets `warning`, and the messages are held in memory,
    up to a limit, until the disk takes them.
    """

    def __init__(
        self, out_dir: str | os.PathLike[str], config: Config, frames: standard.Frames | None = None
    ) -> None:
        ros = config.ros
        self._frames = frames or standard.Frames(ros.world_frame, ros.body_frame, ros.imu_frame)
        self.folder = Path(out_dir) / "bag"
        if (self.folder / FILE_NAME).exists():
            raise InputError(f"{self.folder} holds an earlier flight; record into another folder")
        self._encoders = {topic: cdr.encoder(kind) for topic, kind in RECORDED.items()}
        self._sample, self._state, self._states = Sensors(), State(), count()
        self._odometry_stride = max(1, round(config.sample_rate / _ODOMETRY_RATE))
        self._began = self._clock = 0.0  # s, the first and the newest board sample's stamps
        self._clock_published = 0
        self._log_times = dict.fromkeys(channels(), 0.0)
        self._pending: list[_Entry] = []
        # On a thread, where Ctrl-C cannot leave half a record, and compression holds nothing up.
        self._packer = ThreadPoolExecutor(1, "bag packer")
        self._packing: Future[None] | None = None
        metadata = {"format_version": str(FORMAT_VERSION), "config": config.model_dump_json()}
        self._writer = BagWriter(self.folder, channels(), metadata)

    def write(self, topic: str, message: Any, published_ns: int = 0) -> None:
        """Record a message or its CDR. `published_ns` is the wall time at which it was sent."""
        if type(message) is bytes:
            data, stamp = message, _stamp_of(topic, message)
        elif topic == topics.POSE:
            data, stamp = standard.encode_pose(message, self._frames), message.stamp
            self._pending.append((EXACT_STAMP, cdr.extended(cdr.HEADER, "d", stamp), stamp, 0))
        else:
            data, stamp = self._encoders[topic](message), message.stamp
        self._pending.append((topic, data, stamp, published_ns))
        if len(self._pending) >= (_BATCH if self._packing else _FIRST_BATCH):
            # The packer never touches the disk, so this waits only in a flight that outruns it.
            if self._packing:
                self._packing.result()
            batch, self._pending = self._pending, []
            self._packing = self._packer.submit(self._pack, batch)

    def close(self) -> None:
        """Finish the bag. Closing twice is harmless."""
        self._packer.shutdown()
        batch, self._pending = self._pending, []
        self._pack(batch)
        self._writer.close()

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warning(self) -> str:
        """What is wrong with the recording; empty if nothing is."""
        return self._writer.warning()

    @property
    def unwritten(self) -> bytes:
        """After `close`, the end of the bag's file if the disk did not take it."""
        return bytes(self._writer.spool.unwritten)

    def wrap_disk(self, wrap: Callable[[Disk], Disk]) -> None:
        """Send the bag's bytes to `wrap(disk)` from now on."""
        self._writer.spool.disk = wrap(self._writer.spool.disk)

    def _pack(self, batch: list[_Entry]) -> None:
        if not self._began:
            stamps = (stamp for topic, _, stamp, _ in batch if _sets_clock(topic, stamp))
            self._began = self._clock = next(stamps, 0.0)
        for topic, data, stamp, published in batch:
            if _sets_clock(topic, stamp):
                self._clock, self._clock_published = stamp, published
            self._add(topic, data, stamp, published)
            if topic == topics.SENSORS:
                imu = standard.encode_imu(cdr.decode_into(data, self._sample), self._frames)
                self._add(topics.IMU, imu, stamp, 0)
            elif topic == topics.STATE and next(self._states) % self._odometry_stride == 0:
                state = cdr.decode_into(data, self._state)
                self._add(topics.ODOMETRY, standard.encode_odometry(state, self._frames), stamp, 0)

    def _add(self, topic: str, data: bytes, stamp: float, published_ns: int) -> None:
        """Logs it at its stamp if that is on the board's clock, and else at its arrival."""
        latest = standard.TIME_LIMIT if topic in RECORDED else self._clock + _CLOCK_TOLERANCE
        if not (stamp > 0 and self._began - _CLOCK_TOLERANCE < stamp < latest):
            since = (published_ns - self._clock_published) / 1e9
            stamp = self._clock + (since if abs(since) < _CLOCK_TOLERANCE else 0.0)
        # Other tools take a topic's messages in the order of these times.
        if stamp > self._log_times[topic]:
            self._log_times[topic] = stamp
        logged = round(self._log_times[topic] * 1e9)
        self._writer.add(topic, data, logged, published_ns or logged)


def _sets_clock(topic: str, stamp: float) -> bool:
    return topic in (topics.SENSORS, topics.TRUTH) and 0 <= stamp < standard.TIME_LIMIT


def _stamp_of(topic: str, data: bytes) -> float:
    if topic == topics.REQUESTS:
        return cdr.decode_into(data, Request()).stamp
    if topic in RECORDED:
        return cdr.stamp_of(data)
    return standard.join_stamp(*cdr.Cursor(data).header()[0])
