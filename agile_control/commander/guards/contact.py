"""Guards for a vehicle that has met something."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation, below
from agile_control.config import Config
from agile_control.core.messages.status import Response
from agile_control.core.model import GRAVITY
from agile_control.reference.trajectory import FLAT

_BLOW_MEMORY = 2.0  # s; a blow that clips the IMU hides from the estimate for a while
_STILL = 1.0  # m/s
_OFF_PLAN = 0.6  # m
_UPSET = math.radians(60)
_SUPPORTED, _HOLDING, _HANGING = 0.5, 0.5, 0.8  # of the weight
_UNANSWERED = 0.3  # see `Evidence`


class Impact(Guard):
    """Suspects a vehicle that lies still: tipped over on something, or stuck after a blow."""

    name = "impact"
    patience = 0.25

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        vehicle = config.vehicle
        # Neither thrust nor drag gives this much, even on a vehicle lighter than its file.
        self._blow = 1.5 * 4 * vehicle.thrust_max / (vehicle.mass * GRAVITY) + 2
        self._since_blow = math.inf

    def level(self, now: Situation) -> float:
        evidence = now.evidence
        self._since_blow = 0.0 if evidence.blow > self._blow else self._since_blow + now.dt
        upset, astray = evidence.tilt / _UPSET, now.error / _OFF_PLAN
        if self._since_blow < _BLOW_MEMORY:
            # A free vehicle is slow too where it turns back, but nothing pushes it there.
            stuck = max(upset, astray, evidence.support / _HANGING)
            stuck = min(stuck, evidence.push / _HOLDING)
        elif now.response == Response.HOVER and evidence.support > _HANGING:
            stuck = evidence.support / _HANGING  # its brake has ended on the ground
        else:
            stuck = min(
                upset, evidence.support / _SUPPORTED, evidence.unanswered_tilt / _UNANSWERED
            )
        return min(stuck, below(now.speed, _STILL))

    def alarm(self, now: Situation) -> Alarm:
        reason = "impact: the vehicle has hit something and is stuck"
        return Alarm(Response.CUT, reason, if_supported=True)


class Held(Guard):
    """Lands a vehicle that a force keeps from its plan. The landing finds out if it hangs there."""

    name = "held"
    patience = 0.6
    needs_poses = False

    def level(self, now: Situation) -> float:
        if now.is_blind:
            return min(now.evidence.push / _HANGING, 2 * now.evidence.support / _SUPPORTED)
        evidence, planned_speed = now.evidence, math.hypot(*now.planned[FLAT.velocity])
        still = below(evidence.drift, _STILL + 0.3 * planned_speed)
        holding = evidence.holding / _HOLDING if now.has_lifted_off else math.inf
        # With no observer, a steady push leaves a steady error.
        has_observer = self._config.features.disturbance_observer
        off_plan = _OFF_PLAN if has_observer else self._config.safety.tracking_error
        return min(now.error / off_plan, still, holding)

    def alarm(self, now: Situation) -> Alarm:
        if not now.has_lifted_off:
            reason = "the vehicle is stuck on the ground: check its propellers' hand and its mass"
            return Alarm(Response.CUT, reason, if_supported=True)
        reason = "the vehicle is held: by a net, a tether or an obstacle"
        if now.is_blind:  # it is coming down already
            return Alarm(Response.CUT, reason, if_supported=True)
        return Alarm(Response.LAND, reason, gives_way=True)
