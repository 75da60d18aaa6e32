"""Guards for a vehicle that has met something."""

import math

from agile_control.commander.guards.base import OFF_PLAN, Alarm, Guard, Situation, below
from agile_control.commander.guards.evidence import CARRIED, PRESSED, RECOVERY, STEADY, TOUCHED
from agile_control.core.messages.status import Response
from agile_control.reference.trajectory import FLAT

_STILL, _STILL_SHARE = 1.0, 0.3  # m/s, and of the planned speed
UPSET = math.radians(60)
_BLOW = 1.5  # of `Evidence.blow`; neither thrust nor drag gives this much


class Impact(Guard):
    """Suspects a vehicle that lies still: tipped over on something, or stuck after a blow."""

    name = "impact"
    patience = STEADY
    _since_blow = math.inf

    def level(self, now: Situation) -> float:
        evidence = now.evidence
        self._since_blow = 0.0 if evidence.blow > _BLOW else self._since_blow + now.dt
        upset, hanging = evidence.tilt / UPSET, evidence.support / CARRIED
        if self._since_blow < RECOVERY:
            # A free vehicle is slow too where it turns back, but nothing pushes it there.
            stuck = min(max(upset, now.error / OFF_PLAN, hanging), evidence.push / PRESSED)
        elif now.response == Response.HOVER and hanging > 1:
            stuck = hanging  # its brake has ended on the ground
        else:
            stuck = min(upset, evidence.support / PRESSED)
        return min(stuck, below(now.speed, _STILL))

    def alarm(self, now: Situation) -> Alarm:
        reason = "impact: the vehicle has hit something and is stuck"
        return Alarm(Response.CUT, reason, if_supported=True)


class Grounded(Guard):
    """Keeps down a vehicle that has met the floor far below its plan. It may be damaged."""

    name = "grounded"

    def level(self, now: Situation) -> float:
        if now.is_landing or not now.has_lifted_off or math.isnan(now.height):
            return 0.0
        # After a take-off from a platform, the floor is further down.
        low = below(max(now.height, now.position[2]), self._config.vehicle.arm_length)
        sag = now.planned[2] - now.position[2]
        return min(low, sag / OFF_PLAN, now.evidence.support / TOUCHED)

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.LAND, "impact: the vehicle has met the floor", if_supported=True)


class Overturned(Guard):
    """Cuts a vehicle that lies on its back. Either the poses or the accelerometer may show that."""

    name = "overturned"
    patience = STEADY
    needs_poses = False
    watches_probes = True

    def level(self, now: Situation) -> float:
        if now.is_blind:  # a crash spoils the reckoned attitude and speed
            return -now.evidence.lift / CARRIED
        # Upside down, only a vehicle that is held stays slow.
        return min(now.evidence.tilt / (math.pi / 2), below(now.speed, _STILL))

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.CUT, "impact: the vehicle lies on its back")


class Held(Guard):
    """Lands a vehicle that a force keeps from its plan. The landing finds out if it hangs there."""

    name = "held"
    patience = 0.6
    needs_poses = False
    needs_all_rotors = True

    def level(self, now: Situation) -> float:
        if now.is_blind:
            return min(now.evidence.push / CARRIED, 2 * now.evidence.support / PRESSED)
        evidence, planned_speed = now.evidence, math.hypot(*now.planned[FLAT.velocity])
        still = below(evidence.drift, _STILL + _STILL_SHARE * planned_speed)
        holding = evidence.holding / PRESSED if now.has_lifted_off else math.inf
        # With no observer, a steady push leaves a steady error.
        has_observer = self._config.features.disturbance_observer
        off_plan = OFF_PLAN if has_observer else self._config.safety.tracking_error
        return min(now.error / off_plan, still, holding)

    def alarm(self, now: Situation) -> Alarm:
        if not now.has_lifted_off:
            reason = "the vehicle is stuck on the ground: check its propellers' hand and its mass"
            return Alarm(Response.CUT, reason, if_supported=True)
        reason = "the vehicle is held: by a net, a tether or an obstacle"
        if now.is_blind:  # it is coming down already
            return Alarm(Response.CUT, reason, if_supported=True)
        return Alarm(Response.LAND, reason, gives_way=True)
