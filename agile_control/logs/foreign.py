"""Poses and rotor speeds out of other stacks' messages that hold lists."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from agile_control.core.messages import standard
from agile_control.errors import InputError
from agile_control.logs.loading import Undecoded
from agile_control.logs.table import Table

TRANSFORM_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
RPM = math.pi / 30  # rad/s

_ROTOR_TOPIC = re.compile(
    r"rotor(?<!quadrotor)(?<!multirotor)|motor|rpm|(?<![a-z])esc", re.IGNORECASE
)
_COMMAND_TOPIC = re.compile(r"cmd|command|set_?point|desired|target", re.IGNORECASE)
_SPEED_FIELD = re.compile(r"rpm|speed|velocit|omega|^data$", re.IGNORECASE)


def transforms(topic: Undecoded, frame: str, insist: bool) -> Table:
    """The poses of one child frame, by default the only one that moves, with the fields of `Pose`.

    If there is no such frame, the table is empty, or with `insist` that is an error.
    """
    rows: dict[str, list[tuple[int, list[float]]]] = defaultdict(list)
    for time, message in topic.messages():
        for one in message.transforms:
            at, turn = one.transform.translation, one.transform.rotation
            values = [_stamp(one), at.x, at.y, at.z, turn.w, turn.x, turn.y, turn.z]
            rows[one.child_frame_id.strip("/")].append((time, values))
    moving = [name for name, own in rows.items() if any(r[1][1:4] != own[0][1][1:4] for r in own)]
    frame = frame.strip("/") or (moving[0] if len(moving) == 1 else "")
    if insist and frame not in rows:
        raise InputError(
            f"{topic.file}: name the vehicle's frame, as in --pose-topic"
            f" {topic.channel.topic}:FRAME. These move: {', '.join(moving[:30]) or 'none'}"
        )
    chosen = rows[frame] if frame else []
    times = np.array([time for time, _ in chosen], np.int64)
    poses = np.array([values for _, values in chosen]).reshape(-1, 8)
    columns = {"stamp": poses[:, 0], "position": poses[:, 1:4], "attitude": poses[:, 4:]}
    return Table({"log_time": times, "publish_time": times, **columns})


def sounds_like_rotor_speeds(topic: str) -> bool:
    """By its name."""
    return bool(_ROTOR_TOPIC.search(topic)) and not _COMMAND_TOPIC.search(topic)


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
    values, logged = np.array(rows, float), np.array(times, np.int64)
    is_rpm = "rpm" in f"{name} {field}".lower()
    columns = {
        "stamp": values[:, 0],
        "rotor_speeds": np.abs(values[:, 1:]) * (RPM if is_rpm else 1),
    }
    reading = f"The rotor speeds are `{field}` of {name}, taken as {'rpm' if is_rpm else 'rad/s'}."
    return Table({"log_time": logged, "publish_time": logged, **columns}), reading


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
