"""Guards on where the vehicle is: its distance from the plan, and from the fence."""

import math
import operator
from collections.abc import Sequence

from agile_control.commander.fence import Fence
from agile_control.commander.guards.base import SPINNING, Alarm, Guard, Situation
from agile_control.config import Config
from agile_control.core.messages.status import Mode, Response
from agile_control.core.model import GRAVITY
from agile_control.reference.trajectory import FLAT

_KEEPING_PACE = 1.0  # m/s from the plan's velocity
_NEAR_PLAN, _MOST_LEAD = 0.3, 0.08  # m, and of the planned speed
_HOPELESS = 2.0  # m beyond the fence, where a fall does less harm than more flight


class TrackingError(Guard):
    """Brakes when far from the plan."""

    name = "tracking error"
    patience = 0.3

    def level(self, now: Situation) -> float:
        safety, planned_speed = self._config.safety, math.hypot(*now.planned[FLAT.velocity])
        # A landing aims below the ground, so only its horizontal error counts.
        error = math.dist(now.position[:2], now.planned[:2]) if now.is_landing else now.error
        return error / (safety.tracking_error + safety.tracking_lag * planned_speed)

    def alarm(self, now: Situation) -> Alarm:
        # A vehicle that has braked and still cannot hold its place had better land.
        again = now.response == Response.HOVER and now.mode == Mode.HOVER
        reason = f"tracking error of {now.error:.1f} m"
        return Alarm(Response.LAND if again or now.is_landing else Response.HOVER, reason)


class _AtTheFence(Guard):
    def __init__(self, config: Config, fence: Fence) -> None:
        super().__init__(config)
        self._fence = fence


class Geofence(_AtTheFence):
    """Brakes while the vehicle can still stop inside. Each metre to spare takes 1 off the level."""

    name = "geofence"
    _axis, _stop = "", math.nan

    def level(self, now: Situation) -> float:
        if now.mode == Mode.BRAKE and now.error < self._config.safety.fence_margin:
            return 0.0
        # A trajectory was accepted with room for this much error at every point.
        is_on_it = now.mode == Mode.TRACK and now.error < self._config.safety.fence_margin
        if is_on_it and math.dist(now.velocity, now.planned[FLAT.velocity]) < _KEEPING_PACE:
            return 0.0
        forward, left, up = _velocity_to_brake(now)
        if now.is_landing:
            up = max(up, 0.0)  # it may leave by the bottom
        x, y, z = now.position
        if now.mode == Mode.TRACK and now.error < _NEAR_PLAN:
            # The brake is shaped by the plan's height and climb, and near the floor sharply so.
            z, up = now.planned[2], now.planned[5]
        planned = *now.planned[FLAT.acceleration], *now.planned_jerk
        room, self._axis, self._stop = self._fence.room_to_brake(
            [x, y, z, forward, left, up, *planned]
        )
        return 1 - room

    def alarm(self, now: Situation) -> Alarm:
        reason = f"geofence: a brake now reaches {self._axis} = {self._stop:.1f} m"
        return Alarm(Response.LAND if now.is_landing else Response.HOVER, reason)


def _velocity_to_brake(now: Situation) -> Sequence[float]:
    """Near its plan, a brake starts from the plan, and the controller mends a small lead."""
    planned, velocity = now.planned[FLAT.velocity], now.velocity
    square = sum(rate * rate for rate in planned)
    if not (square and now.error < _NEAR_PLAN):
        return velocity
    lead = sum(map(operator.mul, velocity, planned)) / square - 1
    lead = min(max(lead, 0.0), _MOST_LEAD)
    return [rate - lead * wanted for rate, wanted in zip(velocity, planned, strict=True)]


class Runaway(_AtTheFence):
    """Cuts a vehicle that leaves the fence despite a failsafe: spinning, or beyond any brake."""

    name = "runaway"
    needs_poses = False  # a spinning vehicle is lost anyway, and often hides its markers
    watches_probes = True

    def level(self, now: Situation) -> float:
        if not now.response:
            return 0.0
        beyond, outwards = self._fence.beyond(now.position, now.velocity)
        if not min(beyond, outwards) > 0:
            return 0.0
        spinning = 0.0 if now.lost_rotor else now.evidence.spin / SPINNING
        if now.is_blind:
            return spinning
        braking = self._config.vehicle.thrust_max / self._config.vehicle.hover_thrust * GRAVITY
        return max(spinning, (beyond + outwards**2 / (2 * braking)) / _HOPELESS)

    def alarm(self, now: Situation) -> Alarm:
        wall = self._fence.outside(now.position)
        return Alarm(Response.CUT, f"the vehicle runs away through the geofence: {wall}")
