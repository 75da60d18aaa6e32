"""Whether the estimate is fit for arming, and what is wrong with the sensors, in words."""

import math

PROBLEM_TIME = 0.25  # s for which a fault is reported, so that slow readers see it
FRESH = 0.1  # s; older poses are not fit for arming
NO_POSE = "no mocap pose has arrived"


class Readiness:
    """Collects the faults of each tick, and sums them up at each review."""

    def __init__(self) -> None:
        self._fault, self._fault_until = "", -math.inf
        self._imu_fault, self._imu_failed = "", -math.inf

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
