"""Poses, IMU samples and rotor speeds out of standard messages and other stacks' own."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import standard
from agile_control.logs.columns import Columns
from agile_control.logs.table import Table

Messages = Iterable[tuple[int, Any]]  # each log time [ns], and the message as rosbags decodes it

IMU_TYPE = "sensor_msgs/msg/Imu"
ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
TRANSFORM_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
RPM = math.pi / 30  # rad/s

# For each standard type, our name for each of its vectors, and where it keeps that.
_UNCERTAIN = {"position": "pose.pose.position.xyz", "attitude": "pose.pose.orientation.wxyz"}
_TWIST = {"body_velocity": "twist.twist.linear.xyz", "body_rate": "twist.twist.angular.xyz"}
_POSE = {"position": "pose.position.xyz", "attitude": "pose.orientation.wxyz"}
_TRANSFORM = {"position": "transform.translation.xyz", "attitude": "transform.rotation.wxyz"}
POSE_TYPES = {
    "geometry_msgs/msg/PoseStamped": _POSE,
    "geometry_msgs/msg/PoseWithCovarianceStamped": _UNCERTAIN,
    "geometry_msgs/msg/TransformStamped": _TRANSFORM,
}
VECTORS = {IMU_TYPE: {"accel": "linear_acceleration.xyz", "gyro": "angular_velocity.xyz"}}
VECTORS |= {**POSE_TYPES, ODOMETRY_TYPE: _UNCERTAIN | _TWIST}
SPEED_FIELD = re.compile(r"(rpm|speed|velocit|omega)[^.]*$|(^|\.)data$", re.IGNORECASE)


def converted(columns: Columns, kind: str) -> Columns:
    """A type in `VECTORS` as those vectors and the stamp in seconds; any other as it is."""
    if kind not in VECTORS:
        return columns
    parts = columns["header.stamp.sec"].tolist(), columns["header.stamp.nanosec"].tolist()
    vectors: Columns = {"stamp": np.fromiter(map(standard.join_stamp, *parts), float)}
    for name, source in VECTORS[kind].items():
        stem, _, axes = source.rpartition(".")
        vectors[name] = np.column_stack([columns[f"{stem}.{axis}"] for axis in axes])
    return vectors


def transforms(messages: Messages) -> dict[str, Table]:
    """The poses of each child frame, with the fields of `Pose`."""
    frames = defaultdict(list)
    for time, message in messages:
        for one in message.transforms:
            at, q = one.transform.translation, one.transform.rotation
            row = time, _stamp(one), (at.x, at.y, at.z), (q.w, q.x, q.y, q.z)
            frames[one.child_frame_id.strip("/")].append(row)
    return {frame: _table(rows, "position", "attitude") for frame, rows in frames.items()}


def fours(messages: Messages) -> dict[str, Table]:
    """As `rotor_speeds`, the first four numbers of each field that has as many.

    A field is an array, or one of each message in a list, or is numbered, as `rpm_1` is.
    """
    found = defaultdict(list)
    for time, message in messages:
        lists = defaultdict(list)
        for path, value in _numbers(message):
            lists[path].append(value)
        for path, values in lists.items():
            if len(values) >= 4:
                found[path].append((time, _stamp(message), values[:4]))
    return {path: _table(rows, "rotor_speeds") for path, rows in found.items()}


def moves(poses: Table) -> bool:
    """Unlike the frames that describe how a vehicle or a room is built."""
    return bool(np.diff(poses["position"], axis=0).any())


def is_valid(poses: Table, and_new: bool = False) -> NDArray[np.bool_]:
    """For hidden markers, a mocap sends zeros or NaN, or repeats its last pose."""
    values = np.hstack([poses["position"], poses["attitude"]])
    valid = np.isfinite(values).all(axis=1) & (abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.1)
    return np.asarray(valid & (np.diff(values, axis=0, prepend=np.nan).any(axis=1) | (not and_new)))


def _table(rows: list[Any], *names: str) -> Table:
    columns = map(np.array, zip(*rows, strict=True))
    return Table(dict(zip(("log_time", "stamp", *names), columns, strict=True)))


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
