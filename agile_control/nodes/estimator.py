"""The node around the estimator."""

import math
from collections.abc import Callable
from threading import Lock
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import QoSProfile

from agile_control.config import Config
from agile_control.core.messages import Pose, Sensors, State, cdr, standard, topics
from agile_control.estimation import Estimator
from agile_control.logs import journal
from agile_control.nodes.launching.options import ESTIMATOR, Options
from agile_control.nodes.stage import StageNode
from agile_control.nodes.transport import LOOK_STRIDE, Outlet
from agile_control.nodes.transport.composed import Exchange
from agile_control.nodes.transport.mocap import MocapInput

_POSE_DEPTH = 128  # a burst after a stall of the network
_BATTERY_RATE = 10  # Hz


class EstimatorNode(StageNode):
    """Answers each board sample with a state, after taking the poses that came before it."""

    def __init__(self, options: Options, exchange: Exchange | None = None) -> None:
        super().__init__(ESTIMATOR, options, exchange)
        self._estimator = Estimator(self.config)
        self._lock = Lock()
        self._pose, self._state = Pose(), State(stamp=-math.inf)
        self._had_problem = False
        self._encode = cdr.encoder(State)
        self._mocap: MocapInput | None = None
        self._pose_sources = self._subscribe_to_poses()
        self._state_out = self.stage_stream(topics.STATE, stages=2)
        # Two subscribers to motion capture lose different poses, and a replay needs ours.
        self._consumed_out = self.stage_stream(topics.CONSUMED_POSE, stages=0)
        self._odometry_out = Outlet(self, topics.ODOMETRY, QoSProfile(depth=100))
        self._battery_out = Outlet(self, topics.BATTERY, QoSProfile(depth=1))
        self._battery_stride = round(self.config.sample_rate / _BATTERY_RATE)
        self.note(journal.start("estimator", self.config))

    def run(self) -> None:
        inbox, sensors, decode = self.inbox(topics.SENSORS), Sensors(), cdr.decoder(Sensors)
        while not self.options.stopping.is_set():
            if (data := inbox.wait()) is not None:
                decode(data, sensors)
                self.step(sensors)
            self.batcher.flush_if_due()

    def step(self, sensors: Sensors) -> tuple[State, bytes]:
        """Estimate and publish. Returns the state, which the next step overwrites, and its CDR."""
        poses = []
        with self._lock:
            for take in self._pose_sources:
                while (data := take()) is not None:
                    self._estimator.on_pose(standard.decode_pose_into(data, self._pose))
                    poses.append(data)
            state = self._state = self._estimator.step(sensors)
            self._state_out.publish(encoded := self._encode(state))
        self.ticks += 1
        if bool(state.problem) != self._had_problem:
            self._had_problem = not self._had_problem
            self.report_soon()
        for data in poses:
            self._consumed_out.publish(data)
        if self.ticks % LOOK_STRIDE == 1:
            self._odometry_out.look()
        if self._odometry_out.is_read and state.pose_age < math.inf:
            self._odometry_out.publish(standard.encode_odometry(state, self.frames))
        if self.ticks % self._battery_stride == 0 and self._battery_out.readers():
            self._battery_out.publish(standard.encode_battery(state, self.frames))
        return state, encoded

    def reconfigure(self, config: Config) -> None:
        with self._lock:
            self._estimator.configure(config)
            stamp = self._state.stamp
        self.note(journal.configure(stamp, "estimator", config))

    def problem(self) -> str:
        return self._mocap.problem() if self._mocap else ""

    def health(self) -> tuple[bytes, str]:
        problem = self.problem() or self._state.problem  # `status` has the latter already
        return (DiagnosticStatus.WARN, problem) if problem else super().health()

    def figures(self) -> dict[str, Any]:
        state = self._state
        return {
            "ready": state.ready,
            "pose_age_s": round(state.pose_age, 4),
            "poses": state.poses_seen,
            "poses_rejected": state.poses_rejected,
            "mocap_delay_ms": round(1e3 * state.mocap_delay, 2),
            "position_innovation_m": round(math.hypot(*state.position_innovation), 5),
            "attitude_innovation_rad": round(math.hypot(*state.attitude_innovation), 5),
            "innovation_ratio": round(state.innovation_ratio, 2),
        }

    def _subscribe_to_poses(self) -> list[Callable[[], bytes | None]]:
        if self.options.simulated:
            return [self.inbox(topics.POSE, _POSE_DEPTH).take]
        self._mocap = MocapInput(self, self.config.ros.mocap_body, self.frames.body)
        self._mocap.expect_pose_stamped()
        self.each_round(self._mocap.look)
        if self.options.network:
            return [self._mocap.take, self.inbox(topics.RELAYED_POSE, _POSE_DEPTH).take]
        return [self._mocap.take]
