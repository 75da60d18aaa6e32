"""Responses to what the estimator says of its sensors."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.messages import State
from agile_control.messages.status import Response

_IMU_OUTAGE = 0.5  # s; the vehicle's model stands in well for this long
NOT_FINITE = "the estimator's state is not a number"


def is_finite(state: State) -> bool:
    """Whether all that the controllers feed back is finite."""
    pose = state.position.tolist() + state.attitude.tolist()
    return math.isfinite(sum(pose + state.velocity.tolist() + state.body_rate.tolist()))


class FailedImu(Guard):
    """Lands when the IMU has given nothing for a while."""

    name = "IMU"

    def level(self, now: Situation) -> float:
        return 0.0 if now.is_landing else now.state.imu_outage / _IMU_OUTAGE

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.LAND, "the IMU has failed: landing on the poses and the model")
