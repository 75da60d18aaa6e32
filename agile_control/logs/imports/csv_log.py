"""Logs as text: a flight log with one row an IMU sample, or Motive's export of poses."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from agile_control.config.text import quoted
from agile_control.core.messages import Array, topics
from agile_control.core.model import GRAVITY
from agile_control.errors import InputError
from agile_control.logs.foreign import RPM
from agile_control.logs.table import Table, stamped
from agile_control.reference.formats import table as text_table
from agile_control.reference.formats.columns import (
    DERIVATIVES,
    QUATERNION,
    TRAJECTORY,
    Quantity,
    Units,
    Vocabulary,
    spelled,
)
from agile_control.reference.formats.motive import read_bodies

HEADER = (
    "t,accel_x,accel_y,accel_z,gyro_x,gyro_y,gyro_z,p_x,p_y,p_z,q_w,q_x,q_y,q_z,"
    "rotor_1,rotor_2,rotor_3,rotor_4"
)
_SLOWEST_RATE = 10.0  # Hz
_LATEST_TIME = 4e9  # s; a bag's times must fit nanoseconds in 63 bits
_TURNING = {"rads": 1.0, "rads1": 1.0, "rpm": RPM}
_TURNING |= dict.fromkeys(("degs", "dps", "°s"), math.pi / 180)
_SHARE = {"": 1.0, "1": 1.0, "%": 0.01}
# Each group of columns: what ends its names, its stems from the usual one, and its units.
_GROUPS: dict[str, tuple[str, tuple[str, ...], Units]] = {
    "accel": ("xyz", ("accel", "acc", "a", "acceleration"), {"ms2": 1.0, "g": GRAVITY}),
    "gyro": ("xyz", ("gyro", "gyr", "g", "w"), _TURNING),
    "rotor": ("1234", ("rotor", "rotorspeed", "omega"), _TURNING),
    "cmd": ("1234", ("cmd",), _TURNING),
    "throttle": ("1234", ("throttle",), _SHARE),
    "rate_cmd": ("xyz", ("ratecmd",), _TURNING),
}
_NAMES = {group: tuple(f"{group}_{end}" for end in ends) for group, (ends, *_) in _GROUPS.items()}
_NAMES |= {"position": DERIVATIVES[0], "attitude": QUATERNION}
_NAMES |= {"collective": ("throttle",), "voltage": ("voltage",)}


def _vocabulary() -> Vocabulary:
    quantities: list[Quantity] = [
        (f"{group}_{end}", [stem + end for stem in stems], units)
        for group, (ends, stems, units) in _GROUPS.items()
        for end in ends
    ]
    quantities += [("throttle", ["throttle"], _SHARE), ("voltage", ["voltage"], {"v": 1.0})]
    pose = {"t", *DERIVATIVES[0], *QUATERNION}
    shared = {
        word: meaning
        for word, meaning in TRAJECTORY.spellings.items()
        if meaning[0] in pose and not any(wish in word for wish in ("ref", "des", "cmd"))
    }
    optional = {name for names in _NAMES.values() for name in names}
    return Vocabulary(shared | spelled(quantities), lambda names: len(names) >= 4, optional)


_VOCABULARY = _vocabulary()


def bodies_in(path: Path, head: list[str], notices: list[str]) -> dict[str, Table]:
    """The poses of each rigid body, if the file that starts with `head` is Motive's export."""
    bodies, assumed = read_bodies(path, head) or ({}, [])
    notices += assumed
    if any(body.group(QUATERNION) is None for body in bodies.values()):
        raise InputError(f"{path}: export it with Quaternion as its rotation type")
    return {
        f"motive/{name}": stamped(
            body.columns["t"], position=body.group(DERIVATIVES[0]), attitude=body.group(QUATERNION)
        )
        for name, body in bodies.items()
    }


def read(path: Path, notices: list[str]) -> dict[str, Table]:
    """As `read_log`."""
    if bodies := bodies_in(path, head := text_table.head_of(path), notices):
        return bodies
    header = text_table.find_header(head, _VOCABULARY)
    if header is None or header.assumed:
        raise InputError(
            f"{path}: not a bag, an autopilot's log or Motive's export, nor a CSV log with the"
            f" header {HEADER}"
        )
    table = text_table.read_table(path, header, _VOCABULARY)
    groups = _groups(table, header.line)
    time = _times(table)
    unknown = np.full((len(time), 4), np.nan)
    tables = {
        topics.SENSORS: stamped(
            time,
            accel=groups["accel"],
            gyro=groups["gyro"],
            rotor_speeds=groups.get("rotor", unknown),
            voltage=table.columns.get("voltage"),
            throttle=table.columns.get("throttle"),
            throttles=groups.get("throttle"),
        ),
    }
    if "position" in groups:
        poses = stamped(time, position=groups["position"], attitude=groups["attitude"])
        tables[topics.POSE] = poses.rows(_new_poses(table, groups))
    if groups.keys() & {"cmd", "rate_cmd"}:
        tables[topics.ROTOR_COMMAND] = stamped(
            time,
            speeds=groups.get("cmd", unknown),
            body_rate=groups.get("rate_cmd", unknown[:, :3]),
        )
    unused = ", ".join(quoted(label)[1:-1] for label in table.ignored[:20])
    notices += [f"columns not used: {unused}"] if unused else []
    notices += [
        f"line {line} starts as a comment does, and is left out" for line in table.commented_out
    ]
    return tables


def _groups(table: text_table.Table, header_line: int) -> dict[str, Array]:
    """The groups of columns that are there. A part of one is an error."""
    missing = [] if "t" in table.columns else ["t"]
    has_pose = not table.columns.keys().isdisjoint(DERIVATIVES[0] + QUATERNION)
    required = ("accel", "gyro", *("position", "attitude") * has_pose)
    for group, names in _NAMES.items():
        absent = [name for name in names if name not in table.columns]
        if group in required or len(absent) < len(names):
            missing += absent
    if missing:
        raise InputError(
            f"{table.source}, line {header_line}: the header lacks {', '.join(missing)}. A flight"
            f" log has {HEADER}"
        )
    found = {group: table.group(names) for group, names in _NAMES.items()}
    return {group: values for group, values in found.items() if values is not None}


def _times(table: text_table.Table) -> Array:
    time = table.columns["t"]
    steps = np.diff(time)
    if (steps < 0).any():
        row = int(np.argmax(steps < 0))
        raise InputError(
            f"{table.place(row + 1)}: time runs backwards, from {time[row]:.12g} to"
            f" {time[row + 1]:.12g}"
        )
    if len(steps) < 2:
        raise InputError(f"{table.source}: it has only {len(time)} rows")
    if np.mean(steps == 0) > 0.25:
        raise InputError(
            f"{table.place(np.argmax(steps == 0) + 1)}: t stands still here and in"
            f" {np.mean(steps == 0):.0%} of the rows: save it with more digits"
        )
    if np.median(steps) > 1 / _SLOWEST_RATE or np.abs(time).max() > _LATEST_TIME:
        raise InputError(
            f"{table.source}: the rows are {np.median(steps):g} s apart, from {time[0]:g} s. Times"
            " are in seconds unless labelled, as in t [ms] or t [us]"
        )
    return time


def _new_poses(table: text_table.Table, groups: dict[str, Array]) -> NDArray[np.intp]:
    """The rows at which a pose arrived. Some loggers repeat the last one until the next comes."""
    poses = np.hstack([groups["position"], groups["attitude"]])
    known = np.isfinite(poses)
    if (partial := known.any(axis=1) & ~known.all(axis=1)).any():
        raise InputError(f"{table.place(np.argmax(partial))}: only a part of the pose is there")
    rows = np.flatnonzero(known.all(axis=1))
    changed = np.diff(poses[rows], axis=0, prepend=np.nan) != 0
    return np.asarray(rows[changed.any(axis=1)])
