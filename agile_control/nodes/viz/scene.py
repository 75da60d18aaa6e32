"""The picture of a flight, live or from a bag. Nothing that it publishes can command a vehicle."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from geometry_msgs.msg import Point, Transform, TransformStamped, Vector3
from rclpy.node import Node
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

from agile_control.config import Config
from agile_control.core.messages import Request, State, Status, ThrustCommand, standard
from agile_control.errors import InputError
from agile_control.estimation.sensors.mounting import rotation
from agile_control.nodes.transport import lossless
from agile_control.nodes.viz import markers
from agile_control.nodes.viz.urdf import robot_description
from agile_control.reference import Trajectory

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
    """Have it `take` the flight's messages, and call `draw` each `DRAW_PERIOD`."""

    def __init__(self, node: Node, config: Config, frames: standard.Frames | None = None) -> None:
        self.config = config
        self._frames = frames or standard.DEFAULT_FRAMES.within(node.get_namespace())
        self.state, self.command, self.status = State(), ThrustCommand(), Status()
        self.prediction: Sequence[Point] = ()
        self._layers = {
            n: node.create_publisher(MarkerArray, f"viz/{n}", lossless(1)) for n in LAYERS
        }
        self._tf = TFMessage and node.create_publisher(TFMessage, "/tf", 100)
        self._static_tf = TFMessage and node.create_publisher(TFMessage, "/tf_static", lossless(1))
        self._description = node.create_publisher(String, "robot_description", lossless(1))
        self._drawn_config: Config | None = None
        self._trail: deque[Point] = deque(maxlen=TRAIL_POINTS)
        self._trail_time, self._trail_end = -math.inf, np.full(3, math.inf)
        self._requested: deque[Trajectory] = deque(maxlen=8)
        self._track_start = math.nan
        for layer in LAYERS:  # an rviz that stayed open still shows the last flight
            self._publish(layer, Marker(action=Marker.DELETEALL))

    def take(self, message: State | ThrustCommand | Status | Request) -> None:
        """A requested trajectory is drawn once the status shows that it was accepted."""
        match message:
            case State():
                self.state = message
                self._extend_trail()
            case ThrustCommand():
                self.command = message
            case Status():
                self.status = message
            case Request(action="follow"):
                with suppress(InputError):  # the commander has refused it for the same reason
                    path = Trajectory.from_bytes(message.trajectory)
                    start = self.command.reference_position
                    self._requested.append(path.shifted(start) if path.relative else path)

    def draw(self, silent: bool = False) -> None:
        """Publish what has changed. `silent` says that the states have stopped coming."""
        config, state, located = self.config, self.state, self._is_located()
        if config is not self._drawn_config:
            self._drawn_config = config
            self._description.publish(String(data=robot_description(config, self._frames)))
            self._publish("geofence", markers.geofence(config))
            if self._static_tf:
                self._static_tf.publish(TFMessage(transforms=[self.imu_transform()]))
        self._draw_reference()
        if located and self._tf and not silent:
            self._tf.publish(TFMessage(transforms=[self.transform()]))
        if not any(each.get_subscription_count() for each in self._layers.values()):
            return
        shown = state if located else State()
        self._publish("status", markers.caption(shown, self.status, config, silent))
        if located:
            is_predicting = self.command.airborne and not self.command.fallback
            prediction = self.prediction if is_predicting else ()
            self._publish("vehicle", *markers.vehicle(state, config))
            self._publish("disturbance", markers.disturbance(state, self.command, config))
            self._publish("flown", markers.line(self._trail, markers.ORANGE, config))
            self._publish("prediction", markers.line(prediction, markers.GREEN, config))

    def transform(self) -> TransformStamped:
        """From the world to the body, at the state's stamp."""
        frames, state = self._frames, self.state
        message = _transform(frames.world, frames.body, state.position, state.attitude)
        message.header.stamp.sec, message.header.stamp.nanosec = standard.split_stamp(state.stamp)
        return message

    def imu_transform(self) -> TransformStamped:
        """From the body to the IMU, as configured."""
        frames, keys = self._frames, self.config.estimator
        attitude = rotation(keys.imu_rotation_deg)
        return _transform(frames.body, frames.imu, keys.imu_position, attitude)

    def _is_located(self) -> bool:
        state = self.state
        return math.isfinite(state.pose_age + state.position.sum() + state.attitude.sum())

    def _extend_trail(self) -> None:
        state = self.state
        if state.time < self._trail_time:  # a replay begins again
            self._trail.clear()
            self._trail_time = -math.inf
        due = state.time - self._trail_time >= TRAIL_STEP and self._is_located()
        if due and math.dist(state.position, self._trail_end) >= _TRAIL_GAP:
            self._trail.append(markers.point(state.position))
            self._trail_time, self._trail_end[:] = state.time, state.position

    def _draw_reference(self) -> None:
        status = self.status
        fitting = [t for t in self._requested if math.isclose(t.duration, status.track_duration)]
        is_new = math.isfinite(status.track_start) and status.track_start != self._track_start
        if fitting and is_new:
            trajectory, self._track_start = fitting[-1], status.track_start
            self._requested.clear()
            count = min(math.ceil(trajectory.duration / TRAIL_STEP) + 1, REFERENCE_POINTS)
            flat = trajectory.sample(np.linspace(0.0, trajectory.duration, count))
            points = map(markers.point, flat[:, :3])
            self._publish("reference", markers.line(points, markers.BLUE, self.config))
            self._publish("track", markers.track(trajectory.track))

    def _publish(self, layer: str, *content: Marker) -> None:
        for number, marker in enumerate(content):
            marker.id, marker.header.frame_id = number, self._frames.world
        self._layers[layer].publish(MarkerArray(markers=list(content)))


def _transform(
    parent: str, child: str, position: Iterable[float], attitude: Iterable[float]
) -> TransformStamped:
    shift, turn = markers.point(position, Vector3), markers.quaternion(attitude)
    message = TransformStamped(transform=Transform(translation=shift, rotation=turn))
    message.header.frame_id, message.child_frame_id = parent, child
    return message
