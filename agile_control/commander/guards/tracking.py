"""Guards on where the vehicle is: its distance from the plan, and from the fence."""

import math

from agile_control.commander.fence import Fence
from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.config import Config
from agile_control.messages.status import Mode, Response
from agile_control.reference.trajectory import FLAT


class TrackingError(Guard):
    """Brakes when far from the plan."""

    name = "tracking error"
    patience = 0.3

    def level(self, now: Situation) -> float:
        if now.is_landing:
            return 0.0
        safety, planned_speed = self._config.safety, math.hypot(*now.planned[FLAT.velocity])
        return now.error / (safety.tracking_error + safety.tracking_lag * planned_speed)

    def alarm(self, now: Situation) -> Alarm:
        # A vehicle that has braked and still cannot hold its place had better land.
        again = now.response == Response.HOVER and now.mode == Mode.HOVER
        reason = f"tracking error of {now.error:.1f} m"
        return Alarm(Response.LAND if again else Response.HOVER, reason)


class Geofence(Guard):
    """Brakes while the vehicle can still stop inside. Each metre to spare takes 1 off the level."""

    name = "geofence"

    def __init__(self, config: Config, fence: Fence) -> None:
        super().__init__(config)
        self._fence = fence
        self._axis, self._stop = "", math.nan

    def level(self, now: Situation) -> float:
        is_stopping = now.mode == Mode.BRAKE and now.error < self._config.safety.fence_margin
        if is_stopping or now.is_landing:
            return 0.0
        motion = [*now.position, *now.velocity, *now.planned[FLAT.acceleration], *now.planned_jerk]
        room, self._axis, self._stop = self._fence.room_to_brake(motion)
        return 1 - room

    def alarm(self, now: Situation) -> Alarm:
        reason = f"geofence: a brake now reaches {self._axis} = {self._stop:.1f} m"
        return Alarm(Response.HOVER, reason)
