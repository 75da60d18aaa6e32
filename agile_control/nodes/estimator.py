"""The node around the estimator."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import QoSProfile

from agile_control.core.messages import Pose, standard, topics
from agile_control.nodes.launching.options import Options
from agile_control.nodes.stage import Decoder, Source, StageNode
from agile_control.nodes.transport import LOOK_STRIDE, Outlet
from agile_control.nodes.transport.composed import Exchange
from agile_control.nodes.transport.mocap import MocapInput
from agile_control.stages import ESTIMATOR, Input

_POSE_DEPTH = 128  # a burst after a stall of the network
_BATTERY_RATE = 10  # Hz


class EstimatorNode(StageNode):
    """Answers each board sample with a state, after taking the poses that came before it."""

    def __init__(self, options: Options, exchange: Exchange | None = None) -> None:
        self._mocap: MocapInput | None = None
        super().__init__(ESTIMATOR, options, exchange)
        self._had_problem = False
        # Two subscribers to motion capture lose different poses, and a replay needs ours.
        self._consumed: list[bytes] = []
        self._consumed_out = self.path_stream(topics.CONSUMED_POSE)
        self._odometry_out = Outlet(self, topics.ODOMETRY, QoSProfile(depth=100))
        self._battery_out = Outlet(self, topics.BATTERY, QoSProfile(depth=1))
        self._battery_stride = round(self.config.sample_rate / _BATTERY_RATE)

    def subscribe(self, given: Input) -> tuple[Source, Decoder]:
        sources = self._subscribe_to_poses()

        def poses() -> list[bytes]:
            self._consumed = [data for take in sources for data in iter(take, None)]
            return self._consumed

        return poses, partial(standard.decode_pose_into, pose=Pose())

    def publish(self, answer: bytes) -> None:
        super().publish(answer)
        state = self.output
        if bool(state.problem) != self._had_problem:
            self._had_problem = not self._had_problem
            self.report_soon()
        for data in self._consumed:
            self._consumed_out.publish(data)
        if self.ticks % LOOK_STRIDE == 1:
            self._odometry_out.look()
        if self._odometry_out.is_read and state.pose_age < math.inf:
            self._odometry_out.publish(standard.encode_odometry(state, self.frames))
        if self.ticks % self._battery_stride == 0 and self._battery_out.readers():
            self._battery_out.publish(standard.encode_battery(state, self.frames))

    def problem(self) -> str:
        return self._mocap.problem() if self._mocap else ""

    def health(self) -> tuple[bytes, str]:
        problem = self.problem() or self.output.problem  # `status` has the latter already
        return (DiagnosticStatus.WARN, problem) if problem else super().health()

    def figures(self) -> dict[str, Any]:
        state = self.output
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
