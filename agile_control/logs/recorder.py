"""Records a flight as a rosbag2, without ever holding it up."""

import os
import struct
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array, State, cdr, standard, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.mcap_writer import McapWriter, Numbers
from agile_control.logs.schemas import EXACT_STAMP, FILE_NAME, RECORDED, channels
from agile_control.logs.spool import Spool

_ODOMETRY_RATE = 100.0  # Hz; `state` holds every tick, and Odometry is three times its size
_CLOCK_TOLERANCE = 1.0  # s; a stamp further from the board's is on another clock
_CHUNK = 4  # messages, times the sample rate: under a second, which a killed process loses
_FLOAT64, _GIVEN = struct.Struct("<4sd"), struct.Struct("<4s13d")
_NOT_GIVEN = cdr.encode(State())[_GIVEN.size :]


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
        self._numbers = {topic: number for number, topic in enumerate(channels(), 1)}
        self._encoders = {topic: cdr.encoder(kind) for topic, kind in RECORDED.items()}
        self._encoders[topics.POSE] = lambda pose: standard.encode_pose(pose, self._frames)
        self._encoders[topics.EXTERNAL_STATE] = _encode_given
        self._state, self._chunk = State(), 4 * round(_CHUNK * config.sample_rate)
        self._odometry_due = cycle(range(max(1, round(config.sample_rate / _ODOMETRY_RATE))))
        self._began = self._clock = 0.0  # s, the first and the newest board sample's stamps
        self._log_times = dict.fromkeys(self._numbers.values(), 0)
        # Each message's topic, CDR, stamp and time of sending. Tuples would busy the collector.
        self._pending: list[Any] = []
        self._lost = 0
        metadata = {"format_version": str(FORMAT_VERSION), "config": config.model_dump_json()}
        self.spool = Spool(self.folder / FILE_NAME)
        self._writer = McapWriter(self.spool.unwritten.extend, [*channels().values()], metadata)

    def write(self, topic: str, message: Any, published_ns: int = 0) -> None:
        """Record a message or its CDR. `published_ns` is the wall time at which it was sent."""
        pending = self._pending
        if is_encoded := type(message) is bytes:
            pending += topic, message, (stamp := _stamp_of(topic, message)), published_ns
        else:
            pending += topic, self._encoders[topic](message), (stamp := message.stamp), published_ns
        if topic == topics.STATE and not next(self._odometry_due):
            state = cdr.decode_into(message, self._state) if is_encoded else message
            pending += topics.ODOMETRY, standard.encode_odometry(state, self._frames), stamp, 0
        elif topic == topics.POSE and not is_encoded:
            pending += EXACT_STAMP, _FLOAT64.pack(cdr.HEADER, stamp), stamp, 0
        if len(pending) >= self._chunk:
            self._flush()

    def close(self) -> None:
        """Finish the bag, as far as the disk allows. Closing twice is harmless."""
        if self.spool.closing.is_set():
            return
        self._flush()
        description = self._writer.finish()
        self.spool.close()
        try:
            if not self.spool.unwritten:
                (self.folder / "metadata.yaml").write_text(description, encoding="utf-8")
        except OSError as error:
            self.spool.error = error.strerror or str(error)

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warning(self) -> str:
        """What is wrong with the recording; empty if nothing is."""
        lost = f"{self._lost} messages were left out of the bag" if self._lost else ""
        return "; ".join(filter(None, [self.spool.problem(), lost]))

    @property
    def unwritten(self) -> bytes:
        """After `close`, the end of the bag's file if the disk did not take it."""
        return bytes(self.spool.unwritten)

    def _flush(self) -> None:
        """Nothing is let go until its chunk is made, so that an interrupt meanwhile loses none."""
        names, messages, stamps, published = (self._pending[at::4] for at in range(4))
        channel, sent = np.fromiter(map(self._numbers.get, names), np.int64), np.array(published)
        samples = np.flatnonzero(channel == self._numbers[topics.SENSORS])
        if not names or self.spool.is_full():
            self._pending, self._lost = [], self._lost + len(names) + len(samples)
            return
        times = self._on_board_clock(channel, np.fromiter(stamps, float), sent)
        logged, latest = np.rint(times * 1e9).astype(np.int64), self._log_times.copy()
        for number in set(channel.tolist()):  # other tools order a topic's messages by these times
            own = channel == number
            logged[own] = np.maximum.accumulate(logged[own].clip(latest[number]))
            latest[number] = logged[own][-1]
        messages += standard.imus_of([messages[row] for row in samples.tolist()], self._frames)
        imus = np.broadcast_arrays(self._numbers[topics.IMU], logged[samples], logged[samples])
        given = [channel, logged, np.where(sent > 0, sent, logged)]
        chunk = self._writer.chunk(messages, *np.hstack([given, imus]))
        self._pending, self._log_times = [], latest
        self._writer.waiting += [chunk]  # Python takes an interrupt at a call, so none is made
        self._writer.pack()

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


def _encode_given(state: State) -> bytes:
    """An external state has only the first fields, and the rest would be most of the work."""
    motion = state.position.tolist() + state.attitude.tolist() + state.velocity.tolist()
    return _GIVEN.pack(cdr.HEADER, state.stamp, state.time, state.valid_at, *motion) + _NOT_GIVEN


def _stamp_of(topic: str, data: bytes) -> float:
    if topic == topics.REQUESTS:
        return cdr.decode_into(data, Request()).stamp
    if topic in RECORDED:
        return cdr.stamp_of(data)
    return standard.join_stamp(*cdr.Cursor(data).header()[0])
