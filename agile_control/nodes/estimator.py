"""The node around the estimator."""

import math
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus

from agile_control.core.messages import Pose, standard, topics
from agile_control.nodes.launching.options import Options
from agile_control.nodes.stage import Source, StageNode
from agile_control.nodes.transport.mocap import POSE_DEPTH, MocapInput
from agile_control.stages import ESTIMATOR, Input

_BATTERY_RATE = 10  # Hz


class EstimatorNode(StageNode):
    """Answers each board sample with a state, after taking the poses that came before it."""

    wiring = ESTIMATOR

    def __init__(self, options: Options) -> None:
        self._mocap: MocapInput | None = None
        super().__init__(options)
        self._had_problem = False
        # Two subscribers to motion capture lose different poses, and a replay needs ours.
        self._consumed: list[bytes] = []
        self._consumed_out = self.path_stream(topics.CONSUMED_POSE)
        self._odometry_out = self.for_users(topics.ODOMETRY, 100)
        self._battery_out = self.for_users(topics.BATTERY, 1)
        self._battery_stride = round(self.config.sample_rate / _BATTERY_RATE)

    def subscribe(self, given: Input) -> Source:
        if self.options.simulated:
            sources = [self.inbox(topics.POSE, POSE_DEPTH).take]
        else:
            self._mocap = MocapInput(self, self.config.ros.mocap_body, self.frames.body)
            self._mocap.expect_pose_stamped()
            self.each_round(self._mocap.look)
            sources = [self._mocap.take]
            if self.options.network or not self.options.peers:  # alone, it may have a relay
                sources.append(self.inbox(topics.RELAYED_POSE, POSE_DEPTH).take)

        def poses() -> list[bytes]:
            self._consumed = [data for take in sources for data in iter(take, None)]
            return self._consumed

        return poses, standard.decode_pose_into, Pose()

    def publish(self, answer: bytes) -> None:
        super().publish(answer)
        state = self.output
        if bool(state.problem) != self._had_problem:
            self._had_problem = not self._had_problem
            self.report_soon()
        for data in self._consumed:
            self._consumed_out.publish(data)
        if self._odometry_out.is_read and state.pose_age < math.inf:
            self._odometry_out.publish(standard.encode_odometry(state, self.frames))
        if self._battery_out.is_read and self.ticks % self._battery_stride == 0:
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
