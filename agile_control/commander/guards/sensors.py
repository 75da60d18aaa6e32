"""Responses to what the estimator says of its sensors."""

import math

from agile_control.commander.descent import OVERDUE
from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.core.messages import State
from agile_control.core.messages.state import Witness
from agile_control.core.messages.status import Mode, Response

_IMU_OUTAGE = 0.5  # s; the vehicle's model stands in well for this long
_POSES = int(Witness.POSES)  # arithmetic on an enum is slow
_IMU = int(Witness.ACCELEROMETER | Witness.GYRO)


def is_blind(state: State, pose_timeout: float) -> bool:
    """Whether the state rests on the IMU alone."""
    return state.pose_age > pose_timeout or bool(state.distrusted & _POSES)


class Contradiction(Guard):
    """Comes down on the two witnesses that agree, of poses, IMU and rotor speeds."""

    name = "sensors disagree"
    needs_poses = False

    def level(self, now: Situation) -> float:
        return now.state.disagreement

    def alarm(self, now: Situation) -> Alarm:
        distrusted, response = now.state.distrusted, Response.CARRY_ON
        if distrusted & Witness.POSES:
            response = Response.DESCEND
        elif distrusted != Witness.ROTOR_SPEEDS:
            response = Response.LAND
        return Alarm(response, now.state.distrust_reason)

    def check(self, now: Situation) -> Alarm | None:
        """The estimator gives the verdict, and the level only shows the margin."""
        super().check(now)
        return self.alarm(now) if now.state.distrust_reason else None


class LostPoses(Guard):
    """Descends blind after `safety.pose_timeout`."""

    name = "poses lost"
    needs_poses = False

    def level(self, now: Situation) -> float:
        if now.response == Response.DESCEND:
            return 0.0  # it is blind already, perhaps for another reason
        return now.state.pose_age / self._config.safety.pose_timeout

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.DESCEND, "motion capture is lost")


class FailedImu(Guard):
    """Lands when the IMU has given nothing for a while.

    With neither poses nor a whole IMU, nothing can feel the ground. A vehicle that is then
    reckoned far below the floor is under power and out of all control, and is cut as a runaway.
    """

    name = "IMU"
    needs_poses = False

    def level(self, now: Situation) -> float:
        return math.inf if self._is_lost(now) else now.state.imu_outage / _IMU_OUTAGE

    def _is_lost(self, now: Situation) -> bool:
        state = now.state
        if now.mode != Mode.DESCEND or not max(now.height, now.position[2]) < -2 * OVERDUE:
            return False
        return state.imu_outage > _IMU_OUTAGE or bool(state.distrusted & _IMU)

    def alarm(self, now: Situation) -> Alarm:
        if self._is_lost(now):
            return Alarm(Response.CUT, "it runs away with neither poses nor a sound IMU")
        return Alarm(Response.LAND, "the IMU has failed: landing on the poses and the model")
