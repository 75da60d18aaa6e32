"""The command topics, and their messages as the commander's requests."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from rclpy.node import Node
from rclpy.qos import QoSProfile

from agile_control.core.messages import Array, Request, ThrustSetpoint, cdr, standard, topics
from agile_control.errors import InputError
from agile_control.nodes.transport import Inbox, best_effort

REMOTE = "remote:"  # put by the gateway before the trajectory that another computer names


def command_inboxes(node: Node) -> dict[str, Inbox]:
    """Goals and trajectories may be sent only once, so they are reliable. Thrusts never are."""
    return {
        topics.COMMAND_POSE: Inbox(node, topics.COMMAND_POSE, QoSProfile(depth=1)),
        topics.COMMAND_TRAJECTORY: Inbox(node, topics.COMMAND_TRAJECTORY, QoSProfile(depth=1)),
        topics.COMMAND_THRUST: Inbox(node, topics.COMMAND_THRUST, best_effort(1)),
    }


class Point(NamedTuple):
    """One of a trajectory message, at `time` [s] from its start. What it does not give is NaN."""

    time: float
    position: Array
    xyzw: tuple[float, ...]
    velocity: Array
    acceleration: Array

    @property
    def heading(self) -> float:
        """The turn about the vertical [rad]."""
        return _heading(*self.xyzw[2:])

    def request(self, stamp: float) -> Request:
        """As the sample of a stream that holds at `stamp` [s]; NaN for when it arrives."""
        return Request(
            "set-point",
            start_time=stamp,
            position=self.position,
            velocity=self.velocity,
            acceleration=self.acceleration,
            heading=self.heading,
        )


class TrajectoryMessage:
    """A MultiDOFJointTrajectory, whose points are read as they are asked for.

    Its frame, and each point, may raise `InputError`.
    """

    def __init__(self, data: bytes, world_frame: str) -> None:
        self._cursor = cursor = cdr.Cursor(data)
        stamp, frame = cursor.header()
        _check_frame(frame, world_frame)
        for _joint in range(cursor.count()):
            cursor.string()
        self.stamp, self.count = standard.join_stamp(*stamp), cursor.count()

    def points(self) -> Iterator[Point]:
        """Each point, once."""
        cursor = self._cursor
        for number in range(1, self.count + 1):
            if (transforms := cursor.count()) != 1:
                raise InputError(f"point {number} has {transforms} transforms, not one")
            pose = cursor.pose()
            velocity, acceleration = self._linear_part(), self._linear_part()
            time = standard.join_stamp(*cursor.read("i I"))
            yield Point(time, np.array(pose[:3]), pose[3:], velocity, acceleration)

    def _linear_part(self) -> Array:
        twists = [self._cursor.read("6d") for _ in range(self._cursor.count())]
        return np.array(twists[0][:3] if twists else [math.nan] * 3)


def goal_request(data: bytes, world_frame: str, height: float) -> Request:
    """A PoseStamped as a goal. Raises `InputError`."""
    cursor = cdr.Cursor(data)
    _check_frame(cursor.header()[1], world_frame)
    x, y, z, _, _, q_z, q_w = cursor.pose()
    # rviz's goal tool works in the plane z = 0, and nobody means to fly into the floor.
    return Request("go-to", position=np.array([x, y, z or height]), heading=_heading(q_z, q_w))


def thrust_request(data: bytes) -> Request:
    """A ThrustSetpoint as a request."""
    wanted = cdr.decode_into(data, ThrustSetpoint())
    if wanted.use_body_rate:
        return Request("thrust", collective=wanted.collective, body_rate=wanted.body_rate)
    return Request("thrust", thrusts=wanted.thrusts)


def _heading(z: float, w: float) -> float:
    return 2 * math.atan2(z, w) if (z or w) and math.isfinite(z + w) else math.nan


def _check_frame(frame: str, world_frame: str) -> None:
    if frame.lstrip("/") not in ("", world_frame.lstrip("/")):
        raise InputError(f"its frame is {frame}, not {world_frame} (ros.world_frame)")
