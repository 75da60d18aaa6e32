"""Responses to what the estimator says of its sensors."""

import cmath
import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.commander.guards.evidence import SIGNALS
from agile_control.core.messages import State
from agile_control.core.messages.state import Witness
from agile_control.core.messages.status import Mode, Response
from agile_control.estimation.faults.diagnosis import LEAST_YAW, YAWED

_IMU_OUTAGE = 0.5  # s; the vehicle's model stands in well for this long
_FAR_BELOW = 3.0  # m
_POSES = int(Witness.POSES)  # arithmetic on an enum is slow
_FIRST_MOMENTS = 5.0  # s of a flight, in which a wrong frame shows
_ONE_WAY = 0.5  # of the torques' products that must point alike
_MOCAP_YAWED = (
    "the mocap's rigid body does not face the way that the IMU and the rotors do: check the yaw of"
    " estimator.marker_rotation_deg, and that the attitude is not inverted"
)
_IMU_YAWED = (
    "the IMU does not face the way that the mocap's rigid body and the rotors do: check the yaw of"
    " estimator.imu_rotation_deg"
)


def is_blind(state: State, pose_timeout: float) -> bool:
    """Whether the state rests on the IMU alone."""
    return state.pose_age > pose_timeout or bool(state.distrusted & _POSES)


class Contradiction(Guard):
    """Comes down on the two witnesses that agree, of poses, IMU and rotor speeds."""

    name = "sensors disagree"
    needs_poses = False
    # Roll and pitch torques as complex numbers: the gyro's over the rotors', and their sizes.
    _answer, _weight = 0j, 0.0
    _yawed = ""

    def level(self, now: Situation) -> float:
        if 0 < now.flown_for < _FIRST_MOMENTS and not self._config.link.takes_rates:
            signals = now.filter.signals.tolist()
            felt, explained = (
                complex(*signals[part][:2]) for part in (SIGNALS.felt, SIGNALS.explained)
            )
            if cmath.isfinite(product := felt * explained.conjugate()):
                self._answer, self._weight = self._answer + product, self._weight + abs(product)
        return now.state.disagreement

    def alarm(self, now: Situation) -> Alarm:
        distrusted, response = now.state.distrusted, Response.CARRY_ON
        if distrusted & Witness.POSES:
            response = Response.DESCEND
        elif distrusted & (Witness.GYRO | Witness.ACCELEROMETER):
            response = Response.LAND
        if (reason := now.state.distrust_reason) == YAWED:
            reason = self._yawed = self._yawed or self._which_is_yawed()
        return Alarm(response, reason)

    def _which_is_yawed(self) -> str:
        """The rotors are bolted to the airframe, so the IMU is right if it turns as they push."""
        if abs(self._answer) <= _ONE_WAY * self._weight:
            return YAWED
        return _MOCAP_YAWED if abs(cmath.phase(self._answer)) < LEAST_YAW else _IMU_YAWED

    def check(self, now: Situation) -> Alarm | None:
        """The estimator gives the verdict, and the level only shows the margin."""
        super().check(now)
        return self.alarm(now) if now.state.distrusted else None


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

    With neither poses nor accelerometer, nothing can feel the ground. A vehicle that is then
    reckoned far below the floor is under power and out of all control, and is cut as a runaway.
    """

    name = "IMU"
    needs_poses = False

    def level(self, now: Situation) -> float:
        return math.inf if self._is_lost(now) else now.state.imu_outage / _IMU_OUTAGE

    def _is_lost(self, now: Situation) -> bool:
        state = now.state
        if now.mode != Mode.DESCEND or not max(now.height, now.position[2]) < -_FAR_BELOW:
            return False
        return state.imu_outage > _IMU_OUTAGE or bool(state.distrusted & Witness.ACCELEROMETER)

    def alarm(self, now: Situation) -> Alarm:
        if self._is_lost(now):
            return Alarm(Response.CUT, "it runs away with neither poses nor an accelerometer")
        return Alarm(Response.LAND, "the IMU has failed: landing on the poses and the model")
