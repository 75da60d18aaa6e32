"""Guards for a vehicle that does not turn as its rotors would have it."""

import math

import numpy as np

from agile_control.commander.guards.base import OFF_PLAN, SPINNING, Alarm, Guard, Situation
from agile_control.commander.guards.evidence import BRIEF, PRESSED, RECOVERY, STEADY
from agile_control.commander.guards.rotors import BUSY_PLAN
from agile_control.core.messages.status import Response
from agile_control.estimation.faults.hypotheses import MARGIN, in_words, rank_wirings
from agile_control.reference.trajectory import FLAT

_LOW = 0.6  # m, from which a fall does less harm than a flight out of control
_TIPPING = math.radians(15)  # beyond the slope that it stood on
_YAWING = 1.2  # rad/s
_UNREAD = 3.0  # times those, while unread motors of unknown lag may answer out of phase
_ANSWERS = 10  # independent ones in the evidence's moments
_GIVEN_UP = 12.0  # rad/s of spin more, while the allocation gives up the heading for a busy path
_FALLING = 2.0  # m/s below the planned climb
_SLOWING = 0.9  # of the spin a moment ago


class TakeOffResponse(Guard):
    """Cuts a take-off that tips or yaws, while it is still low, if its wiring is shown wrong."""

    name = "take-off response"
    needs_poses = False
    _slope, _furthest, _has_righted, _cause = 0.0, 0.0, False, ""

    def level(self, now: Situation) -> float:
        if not now.flown_for:
            self._slope = now.evidence.tilt
        if not 0 < now.flown_for < RECOVERY or now.height > _LOW:
            return 0.0
        roll, pitch, yaw = now.state.body_rate.tolist()
        tilt = now.evidence.tilt - self._slope
        # A loop that is late swings, but one that is wired wrongly never tips the vehicle back.
        self._furthest = max(self._furthest, tilt)
        self._has_righted |= self._furthest - max(tilt, 0) > _TIPPING / 3
        # It tips on while the evidence is averaged, and so is judged by where it will be.
        tilt = 0.0 if self._has_righted else tilt + BRIEF * math.hypot(roll, pitch)
        astray = max(tilt / _TIPPING, abs(yaw) / _YAWING)
        if math.isnan(now.state.rotor_speeds.sum()) and not self._config.link.takes_rates:
            astray /= _UNREAD
        if astray < 1:
            return 0.0
        moments = now.filter.moments
        if abs(yaw) < _YAWING:  # yaw is the rotors' weakest axis, and must not explain a tilt
            moments = np.delete(np.delete(moments, 2, axis=0), 2, axis=1)
        doubt, fitting = rank_wirings(moments, _ANSWERS)
        self._cause = in_words(fitting)
        return min(astray, doubt / MARGIN)

    def alarm(self, now: Situation) -> Alarm:
        reason = f"the take-off turns against its rotors: {self._cause}"
        return Alarm(
            Response.CUT, f"{reason}; also check the propellers, and that no leg is caught"
        )


class Unsteerable(Guard):
    """Cuts a vehicle that falls, and that a board which takes body rates does not turn as asked.

    Without a rotor, such a board idles the others to keep level: they no longer break the fall.
    """

    name = "unsteerable"
    patience = STEADY
    _asked = _answer = 0j  # rad/s, the averages of roll and pitch

    def level(self, now: Situation) -> float:
        self._asked += now.dt / STEADY * (complex(*now.filter.asked_rate[:2]) - self._asked)
        self._answer += now.dt / STEADY * (complex(*now.state.body_rate[:2]) - self._answer)
        missing = abs(self._asked) * (1 - 2 * (self._answer / (self._asked or 1)).real)
        sinking = now.planned[FLAT.velocity][2] - now.velocity[2]
        return min(2 * missing / SPINNING, sinking / _FALLING)

    def alarm(self, now: Situation) -> Alarm:
        reason = "the vehicle falls, and its board cannot turn it: check the motors and propellers"
        return Alarm(Response.CUT, reason)


class Spin(Guard):
    """Lands a vehicle that spins or tumbles and does not slow. It cuts one that also runs away."""

    name = "spin"
    patience = 0.6
    needs_poses = False
    needs_all_rotors = True
    _earlier_spin = _away = _receding_for = 0.0

    def level(self, now: Situation) -> float:
        # To sink faster than planned is not to run away: the rotors still break the fall.
        (x, y, z), spin = now.position, now.evidence.spin
        away = math.dist((x, y, max(z, now.planned[2])), now.planned[FLAT.position])
        self._receding_for = self._receding_for + now.dt if away > self._away else 0.0
        self._away = away
        self._earlier_spin += min(now.dt / (2 * STEADY), 1) * (spin - self._earlier_spin)
        allowed = SPINNING
        if not now.response:
            holds_busy_path = now.evidence.planned_load > BUSY_PLAN and now.error < 2 * OFF_PLAN
            allowed += now.evidence.planned_rate + holds_busy_path * _GIVEN_UP
        return 0.0 if spin < _SLOWING * self._earlier_spin else spin / allowed

    def alarm(self, now: Situation) -> Alarm:
        reason = (
            "the vehicle spins, and its rotors cannot stop it: check the motors and propellers,"
            f" first rotor {now.filter.loads.argmax() + 1}"
        )
        if now.response < Response.LAND or now.error < 2 * OFF_PLAN:
            return Alarm(Response.LAND, reason)
        if self._away > 2 * OFF_PLAN and self._receding_for > self.patience:
            return Alarm(Response.CUT, reason)
        is_touching = now.evidence.support > PRESSED
        return Alarm(
            Response.CUT if is_touching else Response.LAND, reason, if_supported=is_touching
        )
