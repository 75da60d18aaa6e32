"""What a flight looks like, as rviz markers. All are in the world frame, so none needs tf."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise, product

from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from agile_control.config import Config
from agile_control.core.messages import State, ThrustCommand
from agile_control.core.messages.status import Status
from agile_control.core.model import GRAVITY
from agile_control.reference.track import Track

Colour = tuple[float, float, float]

# Told apart with any colour vision.
BLUE: Colour = (0.34, 0.71, 0.91)
GREEN: Colour = (0.0, 0.62, 0.45)
ORANGE: Colour = (0.9, 0.62, 0.0)
RED: Colour = (0.84, 0.37, 0.0)
GREY: Colour = (0.6, 0.6, 0.6)
WHITE: Colour = (1.0, 1.0, 1.0)
WEIGHT_IN_ARMS = 20  # length of the arrow for a force equal to the weight


def point(position: Iterable[float]) -> Point:
    """A position [m] as a message."""
    x, y, z = map(float, position)
    return Point(x=x, y=y, z=z)


def pose_of(state: State) -> Pose:
    """The vehicle's pose as a message."""
    w, x, y, z = state.attitude.tolist()
    return Pose(position=point(state.position), orientation=Quaternion(x=x, y=y, z=z, w=w))


def line(points: Sequence[Point], colour: Colour, config: Config) -> list[Marker]:
    """A path; with under two points, its removal."""
    marker = _marker(Marker.LINE_STRIP, colour, (config.vehicle.arm_length / 4, 0, 0))
    if len(points) < 2:
        marker.action = Marker.DELETE
    else:
        marker.points = list(points)
    return [marker]


def vehicle(state: State, config: Config) -> list[Marker]:
    """Arms and rotors, to scale. The front rotors are red."""
    arm, angle = config.vehicle.arm_length, math.radians(config.vehicle.arm_angle_deg)
    x, y = arm * math.cos(angle), arm * math.sin(angle)
    hubs = [point((a * x, b * y, 0)) for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
    diameter = min(x, y)
    markers = [
        _marker(Marker.LINE_LIST, WHITE, (arm / 6, 0, 0)),
        _marker(Marker.SPHERE_LIST, RED, (diameter, diameter, diameter)),
        _marker(Marker.SPHERE_LIST, WHITE, (diameter, diameter, diameter)),
    ]
    for number, points in enumerate((hubs, hubs[0::2], hubs[1::2])):
        marker = markers[number]
        marker.id, marker.pose, marker.points = number, pose_of(state), points
    return markers


def disturbance(state: State, command: ThrustCommand, config: Config) -> list[Marker]:
    """An arrow for the estimated external force."""
    arm = config.vehicle.arm_length
    reach = command.external_force / (config.vehicle.mass * GRAVITY) * WEIGHT_IN_ARMS * arm
    marker = _marker(Marker.ARROW, RED, (arm / 5, arm / 2, 0))
    if 0 < math.hypot(*reach) < math.inf:
        marker.points = [point(state.position), point(state.position + reach)]
    else:
        marker.action = Marker.DELETE
    return [marker]


def geofence(config: Config) -> list[Marker]:
    """The twelve edges of the fence, if there is one."""
    low, high = config.safety.fence_min, config.safety.fence_max
    marker = _marker(Marker.LINE_LIST, GREY, (0.02, 0, 0))
    if low is None or high is None:
        marker.action = Marker.DELETE
        return [marker]
    for edge in combinations(product(*zip(low, high, strict=True)), 2):
        if sum(a != b for a, b in zip(*edge, strict=True)) == 1:
            marker.points.extend(map(point, edge))
    return [marker]


def track(course: Track | None) -> list[Marker]:
    """The gates and obstacles, if the trajectory was planned for a track."""
    marker = _marker(Marker.LINE_LIST, RED, (0.04, 0, 0))
    for outline in course.outlines() if course else ():
        marker.points.extend(point(end) for edge in pairwise(outline) for end in edge)
    marker.action = Marker.ADD if course else Marker.DELETE
    return [marker]


def caption(state: State, status: Status, config: Config, silent: bool) -> list[Marker]:
    """The mode, the tracking error and any trouble, above the vehicle."""
    trouble = "no state is arriving" if silent else status.failsafe_reason or status.warning
    arm = config.vehicle.arm_length
    marker = _marker(Marker.TEXT_VIEW_FACING, ORANGE if trouble else WHITE, (0, 0, 2 * arm))
    marker.pose.position = point(state.position + (0, 0, 6 * arm))
    lines = [status.mode, f"error {status.tracking_error:.3f} m" if status.armed else "", trouble]
    marker.text = "\n".join(filter(None, lines))
    return [marker]


def _marker(kind: int, colour: Colour, scale: tuple[float, float, float]) -> Marker:
    (r, g, b), (x, y, z) = colour, map(float, scale)
    return Marker(type=kind, color=ColorRGBA(r=r, g=g, b=b, a=1.0), scale=Vector3(x=x, y=y, z=z))
