"""Records a flight as a rosbag2, without ever holding it up."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose, Sensors, State, cdr, standard, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.logs.bag_writer import FILE_NAME, BagWriter, Disk
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.mcap_writer import lay_out
from agile_control.logs.schemas import EXACT_STAMP, RECORDED, ROS_TYPES, recorded_schemas
from agile_control.logs.storage import Channel

BATCH_MESSAGES = 2048  # under a second of flight
_ODOMETRY_RATE = 100.0  # Hz; `state` holds every tick, and Odometry is three times its size
_BEHIND = 2 << 20  # bytes; a disk with this much waiting is slow
_CLOCK_TOLERANCE = 1.0  # s; a stamp further from the board's is on another clock
_STAMPED = np.dtype([("header", "V4"), ("seconds", "<i4"), ("nanoseconds", "<u4")])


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
        self.busy_time = 0.0
        """Seconds that `write` has spent on packing batches."""
        schemas = recorded_schemas()
        self._pending: dict[str, list[bytes]] = {topic: [] for topic in schemas}
        self._published: dict[str, list[int]] = {topic: [] for topic in schemas}
        self._encoders = {topic: cdr.encoder(kind) for topic, kind in RECORDED.items()}
        self._encoders[topics.POSE] = self._encode_pose
        self._log_times = dict.fromkeys(schemas, 0.0)
        self._count = self._states = 0
        self._began = self._clock = 0.0
        self._odometry_stride = max(1, round(config.sample_rate / _ODOMETRY_RATE))
        self._closed = False
        channels = [
            Channel("/" + topic.lstrip("/"), ROS_TYPES[topic], schema)
            for topic, schema in schemas.items()
        ]
        metadata = {"format_version": str(FORMAT_VERSION), "config": config.model_dump_json()}
        self._writer = BagWriter(self.folder, channels, metadata)

    def write(self, topic: str, message: Any, published_ns: int = 0) -> None:
        """Record a message or its CDR. `published_ns` is the wall time at which it was sent."""
        self._pending[topic].append(
            message if type(message) is bytes else self._encoders[topic](message)
        )
        if published_ns:
            self._published[topic].append(published_ns)
        self._count += 1
        if self._count >= BATCH_MESSAGES:
            self.flush()

    def flush(self) -> None:
        """Hand all that has been written to the disk's thread."""
        if not self._count:
            return
        began = time.perf_counter()
        self._derive_standard_topics()
        span = self._advance_clock()
        messages: list[bytes] = []
        channels, log_times, publish_times = [], [], []
        for number, (topic, pending) in enumerate(self._pending.items(), 1):
            if pending:
                published = self._published[topic]
                times = self._log_times_ns(topic, *span)
                messages += pending
                channels.append(np.full(len(pending), number))
                log_times.append(times)
                publish_times.append(np.array(published) if len(published) == len(times) else times)
                pending.clear()
                published.clear()
        self._count = 0
        columns = map(np.concatenate, (channels, log_times, publish_times))
        self._writer.put(lay_out(messages, *columns))
        self.busy_time += time.perf_counter() - began

    def close(self) -> None:
        """Finish the bag. Closing twice is harmless."""
        if not self._closed:
            self._closed = True
            self.flush()
            self._writer.close()

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warning(self) -> str:
        """What is wrong with the recording; empty if nothing is."""
        writer, problems = self._writer, []
        if writer.disk_error:
            problems.append(f"the bag cannot be written: {writer.disk_error}")
        elif writer.stalled or writer.queued > _BEHIND:
            problems.append("the recorder is behind: the disk is slow")
        if writer.lost_messages:
            problems.append(f"{writer.lost_messages} messages were left out of the bag")
        return "; ".join(problems)

    @property
    def unwritten(self) -> bytes:
        """After `close`, the end of the bag's file if the disk did not take it."""
        return bytes(self._writer.unwritten)

    def wrap_disk(self, wrap: Callable[[Disk], Disk]) -> None:
        """Send the bag's bytes to `wrap(disk)` from now on."""
        self._writer.disk = wrap(self._writer.disk)

    def _encode_pose(self, pose: Pose) -> bytes:
        self._pending[EXACT_STAMP].append(cdr.extended(cdr.HEADER, "d", pose.stamp))
        return standard.encode_pose(pose, self._frames)

    def _derive_standard_topics(self) -> None:
        sample = Sensors()
        for data in self._pending[topics.SENSORS]:
            imu = standard.encode_imu(cdr.decode_into(data, sample), self._frames)
            self._pending[topics.IMU].append(imu)
        state, states, stride = State(), self._pending[topics.STATE], self._odometry_stride
        for data in states[-self._states % stride :: stride]:
            odometry = standard.encode_odometry(cdr.decode_into(data, state), self._frames)
            self._pending[topics.ODOMETRY].append(odometry)
        self._states += len(states)

    def _advance_clock(self) -> tuple[float, float]:
        """The first and last board time of the pending messages [s]."""
        stamps = np.concatenate([self._stamps(topics.SENSORS), self._stamps(topics.TRUTH)])
        stamps = stamps[(stamps >= 0) & (stamps < standard.TIME_LIMIT)]
        first = self._clock
        if len(stamps):
            first, self._clock = float(stamps.min()), float(stamps.max())
            self._began = self._began or first
        return first, self._clock

    def _stamps(self, topic: str) -> Array:
        """All but requests start with their stamp: seconds in ours, a ROS time in the others."""
        if topic == topics.REQUESTS:
            return np.array([cdr.decode_into(d, Request()).stamp for d in self._pending[topic]])
        if topic in RECORDED or topic == EXACT_STAMP:
            return np.fromiter(map(cdr.stamp_of, self._pending[topic]), float)
        heads = np.array(self._pending[topic], "S12").view(_STAMPED)
        return np.asarray(heads["seconds"] + heads["nanoseconds"] / 1e9)

    def _log_times_ns(self, topic: str, first: float, last: float) -> NDArray[np.int64]:
        """Stamps where they are on the board's clock, and never running back within a topic."""
        stamps = self._stamps(topic)
        latest = standard.TIME_LIMIT if topic in RECORDED else last + _CLOCK_TOLERANCE
        usable = (stamps > max(self._began - _CLOCK_TOLERANCE, 0.0)) & (stamps < latest)
        if not usable.all():
            stand_in = first if topic in RECORDED else np.linspace(first, last, len(stamps))
            stamps = np.where(usable, stamps, stand_in)
        times = np.maximum.accumulate(np.maximum(stamps, self._log_times[topic]))
        self._log_times[topic] = float(times[-1])
        nanoseconds: NDArray[np.int64] = np.rint(times * 1e9).astype(np.int64)
        return nanoseconds
