"""Guards for a vehicle that has met something."""

from agile_control.commander.guards.base import Alarm, Guard, Situation, below
from agile_control.messages.status import Response

_KNOCK_MEMORY = 2.0  # s; a blow that clips the IMU hides from the estimate for a while
_STILL = 1.0  # m/s
_OFF_PLAN = 0.6  # m
_ON_FLOOR = 0.1  # m above where it stood


class Impact(Guard):
    """Cuts a vehicle that lies still after a blow or on the floor, upset or far from its plan."""

    name = "impact"
    patience = 0.25

    def level(self, now: Situation) -> float:
        if not (now.since_knock < _KNOCK_MEMORY or abs(now.height) < _ON_FLOOR):
            return 0.0
        _, x, y, _ = now.state.attitude.tolist()
        upset = 4 * (x * x + y * y)  # 1 at a tilt of 60 degrees
        return min(below(now.speed, _STILL), max(now.error / _OFF_PLAN, upset))

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.CUT, "impact: the vehicle has hit something and is stuck")
