"""The picture of a flight, live or from a bag. It publishes `viz/*` and `/tf`, and nothing else."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from geometry_msgs.msg import Point, TransformStamped
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from agile_control.config import Config
from agile_control.errors import InputError
from agile_control.messages import State, ThrustCommand, standard, topics
from agile_control.messages.request import Request
from agile_control.messages.status import Status
from agile_control.nodes.transport import lossless
from agile_control.reference import Trajectory
from agile_control.viz import markers

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

LAYERS = ("vehicle", "reference", "flown", "prediction", "disturbance", "geofence", "status")
DRAW_PERIOD = 0.05  # s
TRAIL_STEP = 0.02  # s between two points of the flown path, at least
TRAIL_POINTS = 1500
REFERENCE_POINTS = 5000
_TRAIL_GAP = 0.01  # m, so that a hover does not use the history up


class Scene:
    """Fill in `config`, `state`, `command` and `status`, and call `draw` each `DRAW_PERIOD`."""

    def __init__(self, node: Node, config: Config) -> None:
        self.config = config
        self.state, self.command, self.status = State(), ThrustCommand(), Status()
        self.prediction: Sequence[Point] = ()
        self._publishers = {
            layer: node.create_publisher(MarkerArray, f"viz/{layer}", lossless(1))
            for layer in LAYERS
        }
        self._tf = TFMessage and node.create_publisher(TFMessage, "/tf", 100)
        # /tf is shared by all namespaces, so each vehicle needs a frame of its own.
        self._frame = f"{node.get_namespace()}/{topics.BODY_FRAME}".lstrip("/")
        self._drawn_config: Config | None = None
        self._trail: deque[Point] = deque(maxlen=TRAIL_POINTS)
        self._trail_time, self._trail_end = -math.inf, np.full(3, math.inf)
        self._requested: deque[Trajectory] = deque(maxlen=8)
        self._track_start = math.nan
        self._reference: list[Point] = []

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
        if self._adopt_reference() or config is not self._drawn_config:
            self._drawn_config = config
            self._publish("geofence", markers.geofence(config))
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
        message, pose = TransformStamped(child_frame_id=self._frame), markers.pose_of(self.state)
        header, shift = message.header, message.transform.translation
        header.frame_id = topics.WORLD_FRAME
        header.stamp.sec, header.stamp.nanosec = standard.split_stamp(self.state.stamp)
        shift.x, shift.y, shift.z = self.state.position.tolist()
        message.transform.rotation = pose.orientation
        return message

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
                self._track_start = status.track_start
                self._requested.clear()
                return True
        return False

    def _publish(self, layer: str, content: list[Marker]) -> None:
        self._publishers[layer].publish(MarkerArray(markers=content))
