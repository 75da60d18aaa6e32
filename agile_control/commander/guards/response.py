"""Guards for a vehicle that does not turn as its rotors would have it."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.core.messages.status import Mode, Response
from agile_control.reference.trajectory import FLAT

_FIRST_MOMENTS = 2.5  # s of a flight
_LOW = 0.6  # m, from which a fall does less harm than a flight out of control
_STEERED = (Mode.GO_TO, Mode.LEAD_IN, Mode.TRACK)
_TIPPING, _TIPPED = math.radians(15), math.radians(55)  # beyond the slope that it stood on
_YAWING = 1.2  # rad/s
_UNANSWERED = 0.6  # see `Evidence`
_SPINNING = 5.0  # rad/s, besides the plan's own rate
_BUSY_PLAN = 0.8  # of the thrust; above this the allocation may give up the heading for the path
_GIVEN_UP = 12.0  # rad/s more that are then allowed, while the path is held
_SLOWING_TIME = 0.5  # s
_LOST = 1.0  # m from the plan
_RECEDING_TIME = 0.7  # s, longer than a push carries a vehicle that is under control
_TOUCHING = 0.5  # of the weight


class TakeOffResponse(Guard):
    """Cuts a take-off that turns against its rotors, while the vehicle is still low."""

    name = "take-off response"
    needs_poses = False
    _slope = _tipping = _yawing = _most_unanswered = 0.0

    def level(self, now: Situation) -> float:
        evidence = now.evidence
        if not now.flown_for:
            self._slope = evidence.tilt
        if not 0 < now.flown_for < _FIRST_MOMENTS or now.height > _LOW or now.mode in _STEERED:
            return 0.0
        tilt, yaw_rate = evidence.tilt - self._slope, abs(now.state.body_rate.item(2))
        against = min(tilt / _TIPPING, evidence.unanswered_tilt / _UNANSWERED)
        # A vehicle that has answered all along leans so far only to come back from a push.
        self._most_unanswered = max(self._most_unanswered, evidence.unanswered_tilt)
        self._tipping = max(against, min(tilt / _TIPPED, 2 * self._most_unanswered / _UNANSWERED))
        self._yawing = min(yaw_rate / _YAWING, evidence.unanswered_yaw / _UNANSWERED)
        return max(self._tipping, self._yawing)

    def alarm(self, now: Situation) -> Alarm:
        if self._yawing > self._tipping:
            reason = (
                "the take-off yaws against its rotors: check each motor's direction and its order"
                " (bench-motors)"
            )
        else:
            reason = (
                "the take-off tips against its rotors: check the motors' order (bench-motors), the"
                " propellers, estimator.imu_rotation_deg, the link's delay, and that no leg is"
                " caught"
            )
        return Alarm(Response.CUT, reason)


class Spin(Guard):
    """Lands a vehicle that spins or tumbles and does not slow. It cuts one that also runs away."""

    name = "spin"
    patience = 0.6
    needs_poses = False
    _earlier_spin = _away = _receding_for = 0.0

    def level(self, now: Situation) -> float:
        # To sink faster than planned is not to run away: the rotors still break the fall.
        (x, y, z), spin = now.position, now.evidence.spin
        away = math.dist((x, y, max(z, now.planned[2])), now.planned[FLAT.position])
        self._receding_for = self._receding_for + now.dt if away > self._away else 0.0
        self._away = away
        self._earlier_spin += min(now.dt / _SLOWING_TIME, 1) * (spin - self._earlier_spin)
        is_slowing = spin < 0.9 * self._earlier_spin
        allowed = _SPINNING
        if not now.response:
            holds_busy_path = now.evidence.planned_load > _BUSY_PLAN and now.error < _LOST
            allowed += now.evidence.planned_rate + holds_busy_path * _GIVEN_UP
        return 0.0 if is_slowing else spin / allowed

    def alarm(self, now: Situation) -> Alarm:
        reason = (
            "the vehicle spins, and its rotors cannot stop it: check the motors and propellers,"
            f" first rotor {now.filter.loads.argmax() + 1}"
        )
        if now.response < Response.LAND or now.error < _LOST:
            return Alarm(Response.LAND, reason)
        if self._away > _LOST and self._receding_for > _RECEDING_TIME:
            return Alarm(Response.CUT, reason)
        is_touching = now.evidence.support > _TOUCHING
        return Alarm(
            Response.CUT if is_touching else Response.LAND, reason, if_supported=is_touching
        )
