"""Records a flight as a rosbag2, without ever holding it up."""

import os
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors, State, cdr, standard, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.logs.bag_writer import FILE_NAME, BagWriter, Disk
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.mcap_writer import Numbers
from agile_control.logs.schemas import EXACT_STAMP, RECORDED, channels

_ODOMETRY_RATE = 100.0  # Hz; `state` holds every tick, and Odometry is three times its size
_CLOCK_TOLERANCE = 1.0  # s; a stamp further from the board's is on another clock
_CHUNK = 2048  # messages: under a second of flight, which is lost if the process is killed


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
        self._numbers = {topic: number for number, topic in enumerate(channels(), 1)}
        self._log_times = dict.fromkeys(self._numbers.values(), 0.0)
        self._pending: list[tuple[int, bytes, float, int]] = []
        self._is_closed = False
        metadata = {"format_version": str(FORMAT_VERSION), "config": config.model_dump_json()}
        self._writer = BagWriter(self.folder, list(channels().values()), metadata)

    def write(self, topic: str, message: Any, published_ns: int = 0) -> None:
        """Record a message or its CDR. `published_ns` is the wall time at which it was sent."""
        keep, numbers = self._pending.append, self._numbers
        if is_encoded := type(message) is bytes:
            data, stamp = message, _stamp_of(topic, message)
        elif topic == topics.POSE:
            data, stamp = standard.encode_pose(message, self._frames), message.stamp
            keep((numbers[EXACT_STAMP], cdr.extended(cdr.HEADER, "d", stamp), stamp, 0))
        else:
            data, stamp = self._encoders[topic](message), message.stamp
        keep((numbers[topic], data, stamp, published_ns))
        if topic == topics.SENSORS:
            sample = cdr.decode_into(data, self._sample) if is_encoded else message
            keep((numbers[topics.IMU], standard.encode_imu(sample, self._frames), stamp, 0))
        elif topic == topics.STATE and next(self._states) % self._odometry_stride == 0:
            state = cdr.decode_into(data, self._state) if is_encoded else message
            odometry = standard.encode_odometry(state, self._frames)
            keep((numbers[topics.ODOMETRY], odometry, stamp, 0))
        if len(self._pending) >= _CHUNK:
            self._flush()

    def close(self) -> None:
        """Finish the bag. Closing twice is harmless."""
        if not self._is_closed:
            self._is_closed = True
            if self._pending:
                self._flush()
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

    def _flush(self) -> None:
        pending, self._pending = self._pending, []
        numbers, messages, stamps, published = zip(*pending, strict=True)
        channel, sent = np.array(numbers), np.array(published)
        times = self._on_board_clock(channel, np.array(stamps, float), sent)
        # Other tools take a topic's messages in the order of these times.
        for number in set(numbers):
            own = channel == number
            times[own] = np.maximum.accumulate(np.maximum(times[own], self._log_times[number]))
            self._log_times[number] = times[own][-1]
        logged = np.rint(times * 1e9).astype(np.int64)
        self._writer.add(messages, channel, logged, np.where(sent > 0, sent, logged))

    def _on_board_clock(self, channel: Numbers, stamps: Array, sent: Numbers) -> Array:
        """Each message's stamp if that is on the board's clock, and else when it arrived [s]."""
        is_board = np.isin(channel, [self._numbers[topics.SENSORS], self._numbers[topics.TRUTH]])
        is_board &= (stamps >= 0) & (stamps < standard.TIME_LIMIT)
        arrivals = np.full(len(stamps), self._clock)
        if len(rows := np.flatnonzero(is_board)):
            newest = rows[np.maximum(np.cumsum(is_board) - 1, 0)]
            since = (sent - sent[newest]) / 1e9
            arrivals = stamps[newest] + np.where(abs(since) < _CLOCK_TOLERANCE, since, 0.0)
            self._began, self._clock = self._began or stamps[rows[0]], stamps[rows[-1]]
        is_ours = channel <= len(RECORDED)
        latest = np.where(is_ours, standard.TIME_LIMIT, self._clock + _CLOCK_TOLERANCE)
        usable = (stamps > max(self._began - _CLOCK_TOLERANCE, 0.0)) & (stamps < latest)
        return np.where(usable, stamps, arrivals)


def _stamp_of(topic: str, data: bytes) -> float:
    if topic == topics.REQUESTS:
        return cdr.decode_into(data, Request()).stamp
    if topic in RECORDED:
        return cdr.stamp_of(data)
    return standard.join_stamp(*cdr.Cursor(data).header()[0])
