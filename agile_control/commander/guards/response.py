"""Guards for a vehicle that does not turn as its rotors would have it."""

import math

import numpy as np

from agile_control.commander.guards.base import OFF_PLAN, SPINNING, Alarm, Guard, Situation
from agile_control.commander.guards.evidence import BRIEF, PRESSED, RECOVERY, STEADY
from agile_control.commander.guards.rotors import BUSY_PLAN
from agile_control.core.messages.status import Mode, Response
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults.hypotheses import MARGIN, in_words, rank_wirings
from agile_control.reference.trajectory import FLAT

_LOW = 0.6  # m, from which a fall does less harm than a flight out of control
_SOFT = 1.4  # m/s at which a vehicle may be dropped on its feet
_TIPPING = math.radians(15)  # beyond the slope that it stood on
_YAWING = 1.2  # rad/s
_UNREAD = 3.0  # times that, while unread motors of unknown lag may answer out of phase
_ANSWERS = 10  # independent ones in the evidence's moments
_SURE = 3 * MARGIN  # more than they can show of one axis
_GIVEN_UP = 12.0  # rad/s of spin more, while the allocation gives up the heading for a busy path
_FALLING = 2.0  # m/s below the planned climb
_SLOWING = 0.9  # of the spin a moment ago


class TakeOffResponse(Guard):
    """Stops a take-off that tips or yaws, while it is still low, if its wiring is shown wrong.

    A vehicle that only yaws, or whose IMU is a little turned, can still stay upright. It is cut
    only where the fall is soft.
    """

    name = "take-off response"
    needs_poses = False
    _slope = _tilt = _rate = 0.0
    _has_risen, _tips, _cause = False, False, ""

    def level(self, now: Situation) -> float:
        if not now.flown_for:
            self._slope = now.evidence.tilt
        self._has_risen |= now.height > _LOW
        if self._has_risen or not 0 < now.flown_for < RECOVERY:
            return 0.0
        roll, pitch, yaw = now.state.body_rate.tolist()
        tilt, rate = now.evidence.tilt - self._slope, math.hypot(roll, pitch)
        # Far from level, a loop that is wired rightly slows the tipping, however late it is.
        diverges = tilt > self._tilt and rate > self._rate
        self._tilt, self._rate = tilt, rate
        yawing, moments = abs(yaw) / _YAWING, now.filter.moments
        if math.isnan(now.state.rotor_speeds.sum()) and not self._config.link.takes_rates:
            yawing /= _UNREAD
        if max(diverges * (tilt + BRIEF * rate) / _TIPPING, yawing) < 1:
            return 0.0
        if yawing < 1:  # yaw is the rotors' weakest axis, and must not explain a tilt
            moments = np.delete(np.delete(moments, 2, axis=0), 2, axis=1)
        doubt, fitting = rank_wirings(moments, _ANSWERS)
        # An imbalance can pass for wrong wiring about one axis. With more, it need not wait.
        tipping = diverges * (tilt + (doubt > _SURE) * BRIEF * rate) / _TIPPING
        self._tips, self._cause = tipping > 1 and not fitting[0].is_bearable, in_words(fitting)
        return min(max(tipping, yawing), doubt / MARGIN)

    def alarm(self, now: Situation) -> Alarm:
        reason = f"the take-off turns against its rotors: {self._cause}"
        reason += "; also check the propellers, and that no leg is caught"
        if self._tips or now.speed**2 + 2 * GRAVITY * now.height < _SOFT**2:
            return Alarm(Response.CUT, reason)
        return Alarm(Response.LAND, reason, gives_way=True)


class Oscillation(Guard):
    """Warns of swings that the vehicle filter has failed to calm, and lands if they go on."""

    name = "oscillation"
    patience = 1.0
    needs_poses = False
    needs_all_rotors = True

    def level(self, now: Situation) -> float:
        return 0.0 if now.may_be_touching else now.evidence.swing

    def alarm(self, now: Situation) -> Alarm:
        axis = ("roll", "pitch", "yaw")[now.filter.swings.argmax()]
        keys = "the gains, estimator.mocap_delay and the IMU's mount"
        if self._config.link.takes_rates:
            keys = "vehicle.rate_time_constant, control.command_delay and the board's tuning"
        response = Response.LAND if self.exceeded_for > RECOVERY else Response.CARRY_ON
        if now.mode == Mode.EXTERNAL:
            response = max(response, Response.HOVER)
        return Alarm(response, f"the {axis} loop oscillates: check {keys}")


class Unsteerable(Guard):
    """Cuts a vehicle that falls, and that a board which takes body rates does not turn as asked.

    Without a rotor, such a board idles the others to keep level: they no longer break the fall.
    """

    name = "unsteerable"
    patience = STEADY

    def level(self, now: Situation) -> float:
        sinking = now.planned[FLAT.velocity][2] - now.velocity[2]
        return min(2 * now.evidence.unanswered / SPINNING, sinking / _FALLING)

    def alarm(self, now: Situation) -> Alarm:
        reason = "the vehicle falls, and its board cannot turn it: check the motors and propellers"
        return Alarm(Response.CUT, reason)


class Spin(Guard):
    """Lands a vehicle that spins or tumbles and does not slow."""

    name = "spin"
    patience = 0.6
    needs_poses = False
    needs_all_rotors = True
    _earlier_spin = 0.0

    def level(self, now: Situation) -> float:
        spin = now.evidence.spin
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
        if now.response >= Response.LAND and now.evidence.support > PRESSED:
            return Alarm(Response.CUT, reason, if_supported=True)
        return Alarm(Response.LAND, reason)
