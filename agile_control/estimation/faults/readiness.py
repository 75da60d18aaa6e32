"""Whether the estimate is fit for arming, and what is wrong with the sensors, in words."""

import math
import statistics
from collections import deque
from collections.abc import Sequence

from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation.faults.monitor import Monitor

PROBLEM_TIME = 0.25  # s for which a fault is reported, so that slow readers see it
FRESH = 0.1  # s; older poses are not fit for arming
LARGEST_ROOM, HIGHEST_START = 150.0, 15.0  # m
SCATTER = 5e-6, 0.4  # m between poses at rest: less than any mocap's, and more than a camera's
NO_POSE = "no mocap pose has arrived"
CHECK_BY_HAND = "; then restart, or swing and tilt the vehicle by hand to check it again"


class Readiness:
    """Collects the faults of each tick, and sums them up at each review."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config = config
        self._fault, self._fault_until = "", -math.inf
        self._imu_fault, self._imu_failed = "", -math.inf
        self._positions: deque[Sequence[float]] = deque(maxlen=6)

    def note(self, fault: str, now: float, imu_failed: bool = False) -> None:
        """Take a fault. With `imu_failed` it bars arming."""
        self._fault, self._fault_until = fault, now + PROBLEM_TIME
        if imu_failed:
            self._imu_fault, self._imu_failed = fault, now

    def judge(self, now: float, pose_age: float, whole_age: float, setup: str) -> tuple[bool, str]:
        """Whether it is ready, and the problem if there is one.

        The ages [s] are of the last pose accepted in part and in whole; `setup` is what is wrong
        with the sensors as a set.
        """
        fault = self._fault if now < self._fault_until else ""
        if pose_age == math.inf:
            obstacle = fault or NO_POSE
        elif now - self._imu_failed < FRESH:
            obstacle = self._imu_fault
        elif pose_age > FRESH and not fault:
            obstacle = "mocap poses have stopped"
        else:
            obstacle = setup or (fault if whole_age > FRESH else "")
        return not obstacle, obstacle or fault

    def on_the_ground(self, monitor: Monitor, reason: str, position: Sequence[float]) -> str:
        """The `setup` while the rotors stand still. `position` is as the mocap sent it."""
        self._positions.append(position)
        if monitor.spans.is_standing and (problem := self._unit_problem()):
            return problem
        if reason:
            return reason + CHECK_BY_HAND * monitor.needs_motion
        if monitor.spans.is_turning:
            return "the IMU says that the vehicle is moving: set it down and let it rest"
        is_settled = monitor.has_judged and monitor.spans.is_standing and not monitor.level
        return "" if is_settled else "the estimator is settling"

    def _unit_problem(self) -> str:
        """At rest no residual shows the unit, but the room's size and the poses' noise do."""
        scale, positions = self._config.mocap_scale, list(self._positions)
        scatter = scale * statistics.median([0, *map(math.dist, positions, positions[1:])])
        height = scale * positions[-1]["xyz".index(self._config.mocap_up_axis)]
        if scale < 1 and 0 < scatter < SCATTER[0]:
            return (
                "the mocap's poses have hardly any noise, so it probably sends metres: set"
                f" estimator.mocap_scale to 1 (it is {scale:g})"
            )
        is_far = scale * math.hypot(*positions[-1]) > LARGEST_ROOM or height > HIGHEST_START
        if is_far or scatter > SCATTER[1]:
            return (
                "the mocap puts the resting vehicle too far away or moves it about, so it probably"
                f" sends millimetres: set estimator.mocap_scale to 0.001 (it is {scale:g})"
            )
        return ""
