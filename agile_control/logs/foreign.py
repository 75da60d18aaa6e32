"""Poses, IMU samples and rotor speeds out of standard messages and other stacks' own."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.core.messages import Array, standard
from agile_control.errors import InputError
from agile_control.logs.loading import Undecoded
from agile_control.logs.table import Table

IMU_TYPE = "sensor_msgs/msg/Imu"
ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
TRANSFORM_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
RPM = math.pi / 30  # rad/s

# For each standard type, our name for each of its vectors, and where it keeps that.
_UNCERTAIN = {"position": "pose.pose.position.xyz", "attitude": "pose.pose.orientation.wxyz"}
_TWIST = {"body_velocity": "twist.twist.linear.xyz", "body_rate": "twist.twist.angular.xyz"}
POSE_TYPES = {
    "geometry_msgs/msg/PoseStamped": {
        "position": "pose.position.xyz",
        "attitude": "pose.orientation.wxyz",
    },
    "geometry_msgs/msg/PoseWithCovarianceStamped": _UNCERTAIN,
    "geometry_msgs/msg/TransformStamped": {
        "position": "transform.translation.xyz",
        "attitude": "transform.rotation.wxyz",
    },
    ODOMETRY_TYPE: _UNCERTAIN | _TWIST,
}
VECTORS = {IMU_TYPE: {"accel": "linear_acceleration.xyz", "gyro": "angular_velocity.xyz"}}
VECTORS |= POSE_TYPES
_SPEED_FIELD = re.compile(r"rpm|speed|velocit|omega|^data$", re.IGNORECASE)


def converted(table: Table, kind: str, path: Path) -> Table:
    """A topic of one of the types in `VECTORS`, with those vectors and the stamp in seconds."""
    if "stamp" in table.columns:  # a CSV log's has them already
        return table
    columns = {name: table[name] for name in ("log_time", "publish_time")}
    try:
        parts = table["header.stamp.sec"].tolist(), table["header.stamp.nanosec"].tolist()
        columns["stamp"] = np.fromiter(map(standard.join_stamp, *parts), float, len(table))
        for name, source in VECTORS[kind].items():
            stem, _, axes = source.rpartition(".")
            columns[name] = np.column_stack([table[f"{stem}.{axis}"] for axis in axes])
    except KeyError as error:
        raise InputError(f"{path}: a standard message lacks its field {error}") from error
    return Table(columns)


def transforms(topic: Undecoded) -> dict[str, Table]:
    """The poses of each child frame, with the fields of `Pose`."""
    times, rows, tables = defaultdict(list), defaultdict(list), {}
    for time, message in topic.messages():
        for one in message.transforms:
            at, turn = one.transform.translation, one.transform.rotation
            times[frame := one.child_frame_id.strip("/")].append(time)
            rows[frame].append((_stamp(one), at.x, at.y, at.z, turn.w, turn.x, turn.y, turn.z))
    for frame, own in rows.items():
        stamp, position, attitude = np.hsplit(np.array(own), [1, 4])
        tables[frame] = _table(
            times[frame], stamp=stamp[:, 0], position=position, attitude=attitude
        )
    return tables


def moves(poses: Table) -> bool:
    """Unlike the frames that describe how a vehicle or a room is built."""
    return bool(np.diff(poses["position"], axis=0).any())


def rotor_speeds(topic: Undecoded, field: str, insist: bool) -> tuple[Table, str] | None:
    """The first four numbers of a field [rad/s], and a sentence on how they were read.

    The field is an array, or one of each message in a list, or is numbered, as `rpm_1` is. If
    none is named and no name tells, the result is None, or with `insist` that is an error.
    """
    name, times, rows = topic.channel.topic, [], []
    whole: list[str] = []
    for time, message in topic.messages():
        lists = defaultdict(list)
        for path, value in _numbers(message):
            lists[path].append(value)
        whole = [path for path, values in lists.items() if len(values) >= 4]
        likely = [path for path in whole if _SPEED_FIELD.search(path.rpartition(".")[2])]
        field = field or next(iter(likely or (whole if insist and len(whole) == 1 else [])), "")
        if field in whole:
            times.append(time)
            rows.append([_stamp(message), *lists[field][:4]])
    if not rows and insist:
        choices = ", ".join(whole) or "none"
        raise InputError(
            f"{topic.file}: name the field that holds four rotor speeds, as in --rotor-topic"
            f" {name}:FIELD. Those with four numbers or more: {choices}"
        )
    if not rows:
        return None
    values, is_rpm = np.array(rows, float), "rpm" in f"{name} {field}".lower()
    speeds = np.abs(values[:, 1:]) * (RPM if is_rpm else 1)
    reading = f"The rotor speeds are `{field}` of {name}, taken as {'rpm' if is_rpm else 'rad/s'}."
    return _table(times, stamp=values[:, 0], rotor_speeds=speeds), reading


def _table(log_times: list[int], **columns: Array) -> Table:
    logged = np.array(log_times, np.int64)
    return Table({"log_time": logged, "publish_time": logged, **columns})


def _stamp(message: Any) -> float:
    """Of its header [s]; 0 if it has none."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return standard.join_stamp(stamp.sec, stamp.nanosec) if stamp else 0.0


def _numbers(value: Any, path: str = "") -> Iterator[tuple[str, float]]:
    """Every number in a message, under a path that leaves out indexes and trailing digits."""
    if is_dataclass(value):
        for field in fields(value):
            if not field.name.isupper():
                stem = field.name.rstrip("0123456789_")
                yield from _numbers(getattr(value, field.name), f"{path}.{stem}".lstrip("."))
    elif isinstance(value, list | np.ndarray):
        for item in value:
            yield from _numbers(item, path)
    elif isinstance(value, int | float | np.number):
        yield path, float(value)
