"""Guards for a vehicle that does not turn as its rotors would have it."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.commander.guards.evidence import EvidenceFilter
from agile_control.config import Config
from agile_control.core.messages.status import Mode, Response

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


class TakeOffResponse(Guard):
    """Cuts a take-off that turns against its rotors, while the vehicle is still low."""

    name = "take-off response"
    needs_poses = False

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._slope = self._tipping = self._yawing = 0.0

    def level(self, now: Situation) -> float:
        evidence = now.evidence
        if not now.flown_for:
            self._slope = evidence.tilt
        if not 0 < now.flown_for < _FIRST_MOMENTS or now.height > _LOW or now.mode in _STEERED:
            return 0.0
        tilt, yaw_rate = evidence.tilt - self._slope, abs(now.state.body_rate.item(2))
        against = min(tilt / _TIPPING, evidence.unanswered_tilt / _UNANSWERED)
        self._tipping = max(against, tilt / _TIPPED)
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
    """Lands a vehicle that spins or tumbles and does not slow. It cuts one that is lost as well."""

    name = "spin"
    patience = 0.6
    needs_poses = False

    def __init__(self, config: Config, evidence: EvidenceFilter) -> None:
        super().__init__(config)
        self._filter = evidence
        self._earlier_spin = 0.0

    def level(self, now: Situation) -> float:
        spin = now.evidence.spin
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
            f" first rotor {self._filter.loads.argmax() + 1}"
        )
        is_lost = now.error > _LOST and now.response >= Response.LAND
        return Alarm(Response.CUT if is_lost else Response.LAND, reason)
