"""Telling that the vehicle has met the ground. A landing needs no pose or known height for it."""

import math
from collections.abc import Sequence

from agile_control.commander.descent import EARLY
from agile_control.commander.guards import Situation
from agile_control.config import Config
from agile_control.core.messages import State
from agile_control.reference.trajectory import FLAT

LIFT_OFF = 0.05  # m above where it stood
_AT_REST = 0.15  # m/s
_PRESSING = 0.25  # of the weight, more than ground effect gives
_MOST_FREE = 0.55  # of the weight: the most that a vehicle lighter than its file seems supported by
_FREE_LAG = 0.5  # s
_SLIDING = 0.3  # m/s; a faster plan only skims the floor
_HELD_UP = 0.4  # of the planned sink rate; slower than this suggests contact
_SAGGING = 0.1  # m
_CARRIED = 0.7  # of the weight, which suggests it too
_JOLT, _GENTLE = 0.25, 1.6  # of the weight, gained at once; and m/s, beyond which it may be the air
_FALLING = 0.3  # m/s gained downwards that show nothing holds the vehicle up
_FALLEN = 0.03  # m; with a failed accelerometer, the speed alone would show a fall on the ground
_SETTLING = 0.9  # m/s that it may gain while something does, as it settles on a slope
_PROBE_TIME = 0.25  # s, besides the motors' lag
_ROCKING = 1.0  # s for which a touch may leave it rocking
_BLIND = 0.3  # s without poses
_PAUSE = 0.15  # s of control after a probe that found no ground


class Touchdown:
    """Probes for the ground: if the vehicle stops sinking, the rotors drop to idle.

    If it does not start to fall, it has landed. Waiting for the controller to ease off instead
    would let it fight the ground and tip the vehicle over. A probe in the air ends within a tenth
    of a second.
    """

    def __init__(self, config: Config) -> None:
        self.is_probing = self.is_set_down = self._was_carried = False
        slowest = min(config.safety.landing_speed, EARLY * config.safety.blind_speed)
        self._least_sink = 0.9 * slowest
        self._duration = _PROBE_TIME + 3 * config.vehicle.motor_time_constant
        self._changed, self._climb, self._height = -math.inf, 0.0, 0.0
        self._free_support = 0.0  # what `Evidence.support` reads in free flight
        self._usual_support, self._asked = 0.0, -math.inf  # the same in a landing, and when
        self._resting_place: Sequence[float] = ()

    def feel_for_ground(self, now: Situation) -> None:
        """Notice a plan that sets the vehicle down, whose controllers must then learn nothing.

        The evidence is an upward force that grows under a vehicle at rest, at any height. It
        holds only until the vehicle moves, so a mistake soon mends itself.
        """
        support, climb = now.evidence.support, now.velocity[2]
        if self.is_set_down:
            self.is_set_down = math.dist(now.position, self._resting_place) < LIFT_OFF
        elif now.speed > _AT_REST or climb > _AT_REST / 2:
            # The ground makes nothing climb. A dropped payload does, and is no support.
            share = 1.0 if climb > _AT_REST / 2 else min(now.dt / _FREE_LAG, 1)
            self._free_support += share * (min(support, _MOST_FREE) - self._free_support)
        elif support - self._free_support > _PRESSING and not now.is_landing:
            self.is_set_down = math.hypot(*now.planned[FLAT.velocity]) < _SLIDING
            self._resting_place = now.position

    def may_be_touching(self, now: float) -> bool:
        """Whether it is set down, or has lately probed for the ground."""
        return self.is_set_down or now - self._changed < _ROCKING

    def has_landed(
        self, state: State, planned_climb: float, support: float = 0.0, sag: float = 0.0
    ) -> bool:
        """Call on each tick of a landing, with the planned climb [m/s] and `Evidence.support`.

        `sag` [m] is how far the vehicle is below its plan.
        """
        now, height, climb = state.time, state.position.item(2), state.velocity.item(2)
        share, self._asked = min((now - self._asked) / _FREE_LAG, 1), now
        self._usual_support += share * (support - self._usual_support)
        # What a wrong mass adds to the support swings with the thrust, by as much again.
        jolt = support - self._usual_support - abs(self._usual_support)
        if not self.is_probing:
            is_held_up = self._is_held_up(state, planned_climb, support, jolt, sag)
            # A probe can end as a fall in the very moment that the vehicle meets the ground.
            may_probe = now - self._changed > _PAUSE or (support > _CARRIED and jolt > _JOLT)
            if (is_held_up or self.is_set_down) and may_probe:
                self.is_probing, self._changed, self._climb = True, now, min(climb, 0.0)
                self._height, self._was_carried = height, False
        elif self._height - height > _FALLEN and self._climb - climb > (
            _FALLING if support < _PRESSING and not self._was_carried else _SETTLING
        ):
            self.is_probing, self._changed = False, now
        elif support > _CARRIED and state.pose_age > _BLIND:
            # A dead-reckoned height falls on the ground too, so rocking would pass for a fall.
            self._was_carried = True
        # Off an edge it falls late. But a dead-reckoned speed may never come to rest.
        is_dropping = self._climb - climb > _SETTLING
        return self.is_probing and now - self._changed > self._duration * (1 + is_dropping)

    def _is_held_up(
        self, state: State, planned_climb: float, support: float, jolt: float, sag: float
    ) -> bool:
        since = state.time - self._changed
        # Blind, the floor can come at any time, and a controller that fights it tips over.
        is_calm = planned_climb > -_GENTLE and since > _ROCKING
        if jolt > _JOLT and state.pose_age > _BLIND and is_calm:
            return True
        # Below its plan, as after a probe in the air, it is the controller that stops it.
        is_low = since < _ROCKING and state.position.item(2) < self._height + planned_climb * since
        is_low = is_low or sag > _SAGGING
        has_stopped = state.velocity.item(2) > _HELD_UP * planned_climb and not is_low
        # A dead-reckoned speed may go on sinking, but the ground's push still shows.
        return planned_climb < -self._least_sink and (has_stopped or support > _CARRIED)
