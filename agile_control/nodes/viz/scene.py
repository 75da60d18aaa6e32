"""The picture of a flight, live or from a bag. Nothing that it publishes can command a vehicle."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np
from geometry_msgs.msg import Point, Quaternion, TransformStamped
from rclpy.node import Node
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

from agile_control.config import Config
from agile_control.core.messages import State, ThrustCommand, standard
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Status
from agile_control.errors import InputError
from agile_control.estimation.sensors.mounting import rotation
from agile_control.nodes.transport import lossless
from agile_control.nodes.viz import markers
from agile_control.nodes.viz.urdf import robot_description
from agile_control.reference import Trajectory
from agile_control.reference.track import Track

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

LAYERS = "vehicle", "reference", "track", "flown", "prediction", "disturbance", "geofence", "status"
DRAW_PERIOD = 0.05  # s
TRAIL_STEP = 0.02  # s between two points of the flown path, at least
TRAIL_POINTS = 1500
REFERENCE_POINTS = 5000
_TRAIL_GAP = 0.01  # m, so that a hover does not use the history up


class Scene:
    """Fill in `config`, `state`, `command` and `status`, and call `draw` each `DRAW_PERIOD`."""

    def __init__(self, node: Node, config: Config, frames: standard.Frames | None = None) -> None:
        self.config = config
        self._frames = frames or standard.DEFAULT_FRAMES.within(node.get_namespace())
        self.state, self.command, self.status = State(), ThrustCommand(), Status()
        self.prediction: Sequence[Point] = ()
        self._publishers = {
            layer: node.create_publisher(MarkerArray, f"viz/{layer}", lossless(1))
            for layer in LAYERS
        }
        self._tf = TFMessage and node.create_publisher(TFMessage, "/tf", 100)
        self._static_tf = TFMessage and node.create_publisher(TFMessage, "/tf_static", lossless(1))
        self._description = node.create_publisher(String, "robot_description", lossless(1))
        self._drawn_config: Config | None = None
        self._trail: deque[Point] = deque(maxlen=TRAIL_POINTS)
        self._trail_time, self._trail_end = -math.inf, np.full(3, math.inf)
        self._requested: deque[Trajectory] = deque(maxlen=8)
        self._track_start = math.nan
        self._reference: list[Point] = []
        self._track: Track | None = None

    def extend_trail(self) -> None:
        """Call after each new `state`. A step back in time starts the flown path again."""
        state = self.state
        if state.time < self._trail_time:
            self._trail.clear()
            self._trail_time = -math.inf
        due = state.time - self._trail_time >= TRAIL_STEP and self._is_located()
        if due and math.dist(state.position, self._trail_end) >= _TRAIL_GAP:
            self._trail.append(markers.point(state.position))
            self._trail_time, self._trail_end[:] = state.time, state.position

    def on_request(self, request: Request) -> None:
        """Remember a trajectory. It is drawn once the status shows that it was accepted."""
        if request.action != "follow":
            return
        try:
            trajectory = Trajectory.from_bytes(request.trajectory)
        except InputError:
            return  # the commander has refused it for the same reason
        if trajectory.relative:
            trajectory = trajectory.shifted(self.command.reference_position)
        self._requested.append(trajectory)

    def draw(self, silent: bool = False) -> None:
        """Publish what has changed. `silent` says that the states have stopped coming."""
        config, state = self.config, self.state
        if config is not self._drawn_config:
            self._description.publish(String(data=robot_description(config, self._frames)))
            if self._static_tf:
                self._static_tf.publish(TFMessage(transforms=[self.imu_transform()]))
        if self._adopt_reference() or config is not self._drawn_config:
            self._drawn_config = config
            self._publish("geofence", markers.geofence(config))
            self._publish("track", markers.track(self._track))
            self._publish("reference", markers.line(self._reference, markers.BLUE, config))
        located = self._is_located()
        if located and self._tf and not silent:
            self._tf.publish(TFMessage(transforms=[self.transform()]))
        if not any(each.get_subscription_count() for each in self._publishers.values()):
            return
        shown = state if located else State()
        self._publish("status", markers.caption(shown, self.status, config, silent))
        if located:
            predicting = self.command.airborne and not self.command.fallback
            prediction = self.prediction if predicting else ()
            self._publish("vehicle", markers.vehicle(state, config))
            self._publish("disturbance", markers.disturbance(state, self.command, config))
            self._publish("flown", markers.line(self._trail, markers.ORANGE, config))
            self._publish("prediction", markers.line(prediction, markers.GREEN, config))

    def transform(self) -> TransformStamped:
        """From the world to the body, at the state's stamp."""
        frames, state = self._frames, self.state
        message = _transform(frames.world, frames.body, state.position, state.attitude)
        stamp = message.header.stamp
        stamp.sec, stamp.nanosec = standard.split_stamp(state.stamp)
        return message

    def imu_transform(self) -> TransformStamped:
        """From the body to the IMU, as configured."""
        frames, keys = self._frames, self.config.estimator
        attitude = rotation(keys.imu_rotation_deg)
        return _transform(frames.body, frames.imu, keys.imu_position, attitude)

    def _is_located(self) -> bool:
        state = self.state
        return math.isfinite(state.pose_age + state.position.sum() + state.attitude.sum())

    def _adopt_reference(self) -> bool:
        status = self.status
        if math.isnan(status.track_start) or status.track_start == self._track_start:
            return False
        for trajectory in reversed(self._requested):
            if math.isclose(trajectory.duration, status.track_duration):
                count = min(math.ceil(trajectory.duration / TRAIL_STEP) + 1, REFERENCE_POINTS)
                flat = trajectory.sample(np.linspace(0.0, trajectory.duration, count))
                self._reference = [markers.point(position) for position in flat[:, :3]]
                self._track = trajectory.track
                self._track_start = status.track_start
                self._requested.clear()
                return True
        return False

    def _publish(self, layer: str, content: list[Marker]) -> None:
        for marker in content:
            marker.header.frame_id = self._frames.world
        self._publishers[layer].publish(MarkerArray(markers=content))


def _transform(
    parent: str, child: str, position: Iterable[float], attitude: Iterable[float]
) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id = parent
    shift = message.transform.translation
    shift.x, shift.y, shift.z = map(float, position)
    w, x, y, z = map(float, attitude)
    message.transform.rotation = Quaternion(x=x, y=y, z=z, w=w)
    return message
