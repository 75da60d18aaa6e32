"""Guards on where the vehicle is: its distance from the plan, and from the fence."""

import math
import operator
from collections.abc import Sequence

from agile_control.commander.fence import Fence
from agile_control.commander.guards.base import SPINNING, Alarm, Guard, Situation
from agile_control.commander.guards.evidence import TOUCHED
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


class Geofence(Guard):
    """Brakes while the vehicle can still stop inside. Each metre to spare takes 1 off the level."""

    name = "geofence"
    _axis, _stop = "", math.nan

    def __init__(self, config: Config, fence: Fence) -> None:
        super().__init__(config)
        self._fence = fence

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
        x, y = x + forward * now.dt / 2, y + left * now.dt / 2  # it is not checked on every tick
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


class Runaway(Guard):
    """Cuts a vehicle that a failsafe cannot stop, as the last thing before it is far outside.

    With no fence, only one that spins is cut, once it is that far beyond `safety.tracking_error`.
    """

    name = "runaway"
    needs_poses = False  # a spinning vehicle is lost anyway, and often hides its markers
    watches_probes = True

    def __init__(self, config: Config, fence: Fence | None) -> None:
        super().__init__(config)
        self._fence = fence

    def level(self, now: Situation) -> float:
        if not now.response:
            return 0.0
        is_spinning = now.evidence.spin > SPINNING and not now.lost_rotor
        if self._fence is None:
            # To sink faster than planned is not to run away: the rotors still break the fall.
            (x, y, z), allowed = now.position, self._config.safety.tracking_error + _HOPELESS
            away = math.dist((x, y, max(z, now.planned[2])), now.planned[FLAT.position])
            return is_spinning * away / allowed
        beyond, outwards = self._fence.beyond(now.position, now.velocity)
        if not min(beyond, outwards) > 0 or (now.is_blind and not is_spinning):
            return 0.0
        # The most that the rotors could do. A vehicle that spins can hardly aim them.
        vehicle = self._config.vehicle
        braking = GRAVITY * (TOUCHED if is_spinning else vehicle.thrust_max / vehicle.hover_thrust)
        return (beyond + outwards**2 / (2 * braking)) / _HOPELESS

    def alarm(self, now: Situation) -> Alarm:
        wall = self._fence and f" through the geofence: {self._fence.outside(now.position)}"
        return Alarm(Response.CUT, f"the vehicle runs away{wall or ''}")
