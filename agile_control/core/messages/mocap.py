"""Picks the vehicle's pose out of the CDR of the message types that motion-capture drivers send.

Building ROS message objects for every body in the room would take longer than a control tick.
"""

import struct
from collections.abc import Callable, Iterator

from agile_control.core.messages.cdr import Cursor, Time, stamped
from agile_control.core.messages.topics import WORLD_FRAME

POSE_STAMPED = "geometry_msgs/msg/PoseStamped"
TF = "tf2_msgs/msg/TFMessage"

Body = tuple[str | None, Time, tuple[float, ...]]  # name, stamp, and position then xyzw


def _unnamed(cursor: Cursor) -> Iterator[Body]:
    yield None, cursor.header()[0], cursor.pose()


def _child_frame(cursor: Cursor) -> Iterator[Body]:
    stamp = cursor.header()[0]
    yield cursor.string(), stamp, cursor.pose()


def _transforms(cursor: Cursor) -> Iterator[Body]:
    for _ in range(cursor.count()):
        yield from _child_frame(cursor)


def _named_poses(cursor: Cursor, has_latencies: bool = False) -> Iterator[Body]:
    stamp = cursor.header()[0]
    if has_latencies:
        cursor.read("Q")
        for _ in range(cursor.count()):
            cursor.string(), cursor.count()
    for _ in range(cursor.count()):
        yield cursor.string(), stamp, cursor.pose()


def _rigid_bodies(cursor: Cursor) -> Iterator[Body]:
    stamp, _frame_number = cursor.header()[0], cursor.count()
    for _ in range(cursor.count()):
        name = cursor.string()
        for _marker in range(cursor.count()):
            cursor.read("b i"), cursor.string(), cursor.read("3d")
        yield name, stamp, cursor.pose()


_ONE_BODY: dict[str, Callable[[Cursor], Iterator[Body]]] = {
    POSE_STAMPED: _unnamed,
    "geometry_msgs/msg/PoseWithCovarianceStamped": _unnamed,
    "geometry_msgs/msg/TransformStamped": _child_frame,
    "nav_msgs/msg/Odometry": _child_frame,
}
TYPES = _ONE_BODY | {
    TF: _transforms,
    "motion_capture_tracking_interfaces/msg/NamedPoseArray": _named_poses,
    "motion_capture_tracking_interfaces/msg/NamedPoseArrayV2": lambda c: _named_poses(c, True),
    "mocap4r2_msgs/msg/RigidBodies": _rigid_bodies,
}
_MOST_NAMES = 12


class BodyPicker:
    """Turns messages of one of `TYPES` into PoseStamped.

    A type that holds many bodies needs `body`, even while it holds one: that may be another's.
    """

    def __init__(self, kind: str, body: str) -> None:
        self._kind, self._bodies, self._body = kind, TYPES[kind], body.lstrip("/")
        self._takes_any = kind in _ONE_BODY and not body
        self._others: set[str] = set()
        self._has_found = self._is_unreadable = False

    def pick(self, data: bytes) -> bytes | None:
        """The vehicle's pose, if the message has it."""
        if self._kind == POSE_STAMPED:
            return data
        try:
            for name, stamp, values in self._bodies(Cursor(data)):
                if name is None or self._takes_any or name.lstrip("/") == self._body != "":
                    self._has_found = True
                    return stamped("7d", WORLD_FRAME)(stamp, *values)
                if len(self._others) < _MOST_NAMES:
                    self._others.add(name)
        except struct.error:
            self._is_unreadable = True
        return None

    def problem(self) -> str:
        """Why no message has given a pose; empty once one has."""
        if self._has_found:
            return ""
        if self._is_unreadable:
            return f"its {self._kind} is of a version that cannot be read: send PoseStamped"
        if not self._others:
            return ""
        names = ", ".join(sorted(self._others))
        lacks = f"it has no body named {self._body}: " if self._body else ""
        return f"{lacks}set ros.mocap_body to one of {names}"
