"""What a flight looks like, as rviz markers. All are in the world frame, so none needs tf."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise, product

from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from agile_control.config import Config
from agile_control.core.messages import State, Status, ThrustCommand
from agile_control.core.model import GRAVITY
from agile_control.reference.track import Track

# Told apart with any colour vision.
BLUE = ColorRGBA(r=0.34, g=0.71, b=0.91, a=1.0)
GREEN = ColorRGBA(r=0.0, g=0.62, b=0.45, a=1.0)
ORANGE = ColorRGBA(r=0.9, g=0.62, b=0.0, a=1.0)
RED = ColorRGBA(r=0.84, g=0.37, b=0.0, a=1.0)
GREY = ColorRGBA(r=0.6, g=0.6, b=0.6, a=1.0)
WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
WEIGHT_IN_ARMS = 20  # length of the arrow for a force equal to the weight


def point(position: Iterable[float], kind: type = Point) -> Point:
    """Three numbers as a Point, or as a Vector3."""
    x, y, z = map(float, position)
    return kind(x=x, y=y, z=z)


def quaternion(attitude: Iterable[float]) -> Quaternion:
    """From wxyz."""
    w, x, y, z = map(float, attitude)
    return Quaternion(x=x, y=y, z=z, w=w)


def line(points: Iterable[Point], colour: ColorRGBA, config: Config) -> Marker:
    """A path."""
    return _marker(Marker.LINE_STRIP, colour, (config.vehicle.arm_length / 4, 0, 0), points)


def vehicle(state: State, config: Config) -> list[Marker]:
    """Arms and rotors, to scale. The front rotors are red."""
    arm, angle = config.vehicle.arm_length, math.radians(config.vehicle.arm_angle_deg)
    x, y = arm * math.cos(angle), arm * math.sin(angle)
    hubs = [point((a * x, b * y, 0)) for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
    markers = [
        _marker(Marker.LINE_LIST, WHITE, (arm / 6, 0, 0), hubs),
        _marker(Marker.SPHERE_LIST, RED, [min(x, y)] * 3, hubs[0::2]),
        _marker(Marker.SPHERE_LIST, WHITE, [min(x, y)] * 3, hubs[1::2]),
    ]
    for marker in markers:
        marker.pose = Pose(position=point(state.position), orientation=quaternion(state.attitude))
    return markers


def disturbance(state: State, command: ThrustCommand, config: Config) -> Marker:
    """An arrow for the estimated external force."""
    arm = config.vehicle.arm_length
    reach = command.external_force / (config.vehicle.mass * GRAVITY) * WEIGHT_IN_ARMS * arm
    ends = [state.position, state.position + reach] if 0 < math.hypot(*reach) < math.inf else []
    return _marker(Marker.ARROW, RED, (arm / 5, arm / 2, 0), map(point, ends))


def geofence(config: Config) -> Marker:
    """The twelve edges of the fence, if there is one."""
    low, high = config.safety.fence_min, config.safety.fence_max
    pairs = combinations(product(*zip(low, high, strict=True)), 2) if low and high else ()
    edges = [pair for pair in pairs if sum(a != b for a, b in zip(*pair, strict=True)) == 1]
    return _marker(Marker.LINE_LIST, GREY, (0.02, 0, 0), (point(at) for e in edges for at in e))


def track(course: Track | None) -> Marker:
    """The gates and obstacles, if the trajectory was planned for a track."""
    edges = [edge for outline in course.outlines() for edge in pairwise(outline)] if course else []
    return _marker(Marker.LINE_LIST, RED, (0.04, 0, 0), (point(at) for e in edges for at in e))


def caption(state: State, status: Status, config: Config, silent: bool) -> Marker:
    """The mode, the tracking error and any trouble, above the vehicle."""
    trouble = "no state is arriving" if silent else status.failsafe_reason or status.warning
    lines = [status.mode, f"error {status.tracking_error:.3f} m" if status.armed else "", trouble]
    return Marker(
        type=Marker.TEXT_VIEW_FACING,
        color=ORANGE if trouble else WHITE,
        scale=Vector3(z=2.0 * config.vehicle.arm_length),
        pose=Pose(position=point(state.position + (0, 0, 6 * config.vehicle.arm_length))),
        text="\n".join(filter(None, lines)),
    )


def _marker(
    kind: int, colour: ColorRGBA, scale: Sequence[float], points: Iterable[Point]
) -> Marker:
    """With under two points, its removal."""
    marker = Marker(type=kind, color=colour, scale=point(scale, Vector3), points=list(points))
    marker.action = Marker.ADD if len(marker.points) > 1 else Marker.DELETE
    return marker
