"""Telling that something carries the vehicle. It takes no pose or known height."""

import math
from collections.abc import Sequence

import casadi
import numpy as np

from agile_control.commander.descent import EARLY
from agile_control.commander.guards import Situation
from agile_control.commander.guards.evidence import CARRIED, PRESSED, STEADY, TOUCHED
from agile_control.commander.guards.sensors import is_blind
from agile_control.config import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, State
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference.trajectory import FLAT

LIFT_OFF = 0.05  # m from the height at which it stood
_SLACK = 2 * LIFT_OFF  # m by which a vehicle may bounce
_FALLEN = 0.03  # m; with a failed accelerometer, the speed alone would show a fall on the ground
_AT_REST, _MOVING = 0.15, 0.3  # m/s
_SETTLING = 0.9  # m/s that it may gain while something holds it, as it settles on a slope
_GENTLE = 1.6  # m/s of sink, beyond which a jolt may be the air
_EASED = 0.4  # of the planned sink rate or of the hover thrust; two rotors at it cannot tip it over
_IDLE = 0.05  # of the hover thrust
_IMBALANCE, _BLIND_IMBALANCE = 0.03, 0.05  # of the weight; blind, the bias is known less well
_SETTLED = 0.5  # s in which a force counts as steady, and one sensor's word as enough
_ROCKING = 2 * _SETTLED  # s for which a touch may leave it rocking
_BLIND = 0.3  # s without poses
_LEVEL = np.array([1.0, 0.0, 0.0, 0.0])


class Probe:
    """The one test for support: the rotors idle, and the vehicle either rests or falls.

    It rests once its height holds and its accelerometer feels just its weight. Time alone decides
    nothing: while it bounces or rocks, the probe goes on. In free air it ends within about 0.1 s.
    """

    def __init__(self, config: Config, state: State, may_drop: float) -> None:
        self._level = state.position.item(2)
        self._height = self._level - may_drop
        self._climb = min(state.velocity.item(2), 0.0)
        self._rest_time = STEADY + 2 * config.vehicle.motor_time_constant
        self._time, self._was_carried, self._may_bounce = state.time, False, False
        self._impulse, self._balanced_for, self._level_for = np.zeros(3), 0.0, 0.0

    def rests(self, state: State) -> bool:
        """Call on each tick. Whether something has been shown to carry the whole vehicle."""
        dt, self._time = state.time - self._time, state.time
        blind, long_time = is_blind(state, _BLIND), self._rest_time + _SETTLED
        self._level_for += dt
        if blind or not abs(state.position.item(2) - self._level) < _FALLEN:
            self._level, self._level_for = state.position.item(2), 0.0
        # In the body frame, so that an attitude that a crash has spoilt does not matter.
        self._impulse += state.specific_force * dt
        self._balanced_for += dt
        lacking = math.hypot(*self._impulse) / GRAVITY - self._balanced_for
        if not abs(lacking) < (
            _BLIND_IMBALANCE * long_time if blind else _IMBALANCE * self._rest_time
        ):
            self._impulse[:] = self._balanced_for = 0.0
        if blind:
            return self._balanced_for > long_time
        both_for = min(self._level_for, self._balanced_for)
        return both_for > self._rest_time or self._level_for > long_time

    def is_free(self, state: State, support: float) -> bool:
        """Whether the vehicle falls, from where the probe began or a push has lifted it to."""
        height, climb = state.position.item(2), state.velocity.item(2)
        self._may_bounce |= support > TOUCHED
        self._height = max(self._height, height - _SLACK * self._may_bounce)
        self._climb = max(self._climb, min(climb, 0.0))
        # A dead-reckoned height falls on the ground too, so rocking would pass for a fall.
        self._was_carried |= support > CARRIED and is_blind(state, _BLIND)
        allowed = _SETTLING if support > TOUCHED or self._was_carried else _MOVING
        is_falling = self._height - height > _FALLEN and self._climb - climb > allowed
        return is_falling and self._balanced_for < self._rest_time


class Touchdown:
    """Starts a `Probe` when a landing stops sinking, or when a guard asks for one.

    Waiting for the controller to ease off instead would let it fight the ground and tip the
    vehicle over.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        idling = Kernel(_idling(), vehicle=pack(config.vehicle))
        self._idling = idling.taking("attitude", "body_rate", giving="thrusts")
        slowest = min(config.safety.landing_speed, EARLY * config.safety.blind_speed)
        self._least_sink = 0.9 * slowest
        # After a probe that found no ground, the rotors need so long [s] to catch the vehicle.
        self._pause = 5 * config.vehicle.motor_time_constant
        self.reset()

    def reset(self) -> None:
        """Forget the last flight."""
        self.is_set_down = False
        self._probe: Probe | None = None
        self._changed, self._height = -math.inf, 0.0  # when a probe last began or ended; where
        self._free_support = 0.0  # what `Evidence.support` reads in free flight
        self._usual_support, self._asked = 0.0, -math.inf  # the same in a landing, and when
        self._resting_place: Sequence[float] = ()

    @property
    def is_probing(self) -> bool:
        """Whether the rotors are to idle."""
        return self._probe is not None

    def probe(self, state: State, may_drop: float = 0.0) -> None:
        """Idle until `has_landed` finds the vehicle at rest, or falling beyond `may_drop` [m]."""
        self._probe = self._probe or Probe(self._config, state, may_drop)
        self._changed, self._height = state.time, state.position.item(2)

    def idle_thrusts(self, state: State) -> Array:
        """The rotors' thrusts [N] while no controller flies. In a probe they keep it upright."""
        motion = (state.attitude, state.body_rate) if self._probe else (_LEVEL, 0.0)
        thrusts: Array = self._idling(*motion)
        return thrusts

    def stop_probing(self) -> None:
        """The landing has been called off."""
        self._probe = None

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
            share = 1.0 if climb > _AT_REST / 2 else min(now.dt / _SETTLED, 1)
            self._free_support += share * (min(support, PRESSED) - self._free_support)
        elif support - self._free_support > TOUCHED and not now.is_landing:
            self.is_set_down = math.hypot(*now.planned[FLAT.velocity]) < _MOVING
            self._resting_place = now.position

    def may_be_touching(self, now: float) -> bool:
        """Whether it is set down, or has lately probed for the ground."""
        return self.is_set_down or self.is_probing or now - self._changed < _ROCKING

    def has_landed(
        self,
        state: State,
        planned_climb: float,
        support: float = 0.0,
        sag: float = 0.0,
        thrust: float = 1.0,
    ) -> bool:
        """Call on each tick of a landing or a probe, with `Evidence.support`.

        `planned_climb` is in m/s, and `sag` [m] is how far the vehicle is below its plan. `thrust`
        is what the controller last asked for, over the weight.
        """
        now = state.time
        share, self._asked = min((now - self._asked) / _SETTLED, 1), now
        self._usual_support += share * (support - self._usual_support)
        # What a wrong mass adds to the support swings with the thrust, by as much again.
        jolt = support - self._usual_support - abs(self._usual_support)
        if self._probe is None:
            is_held_up = self._is_held_up(state, planned_climb, support, jolt, sag)
            # A controller that has no thrust left to take away would next turn the vehicle over.
            is_held_up |= thrust < _EASED and support > TOUCHED and jolt > 0
            # A probe can end as a fall in the very moment that the vehicle meets the ground.
            may_probe = now - self._changed > self._pause or (support > CARRIED and jolt > TOUCHED)
            if (is_held_up or self.is_set_down) and may_probe:
                self.probe(state)
        elif self._probe.rests(state):
            return True
        elif self._probe.is_free(state, support):
            self._probe, self._changed, self.is_set_down = None, now, False
        return False

    def _is_held_up(
        self, state: State, planned_climb: float, support: float, jolt: float, sag: float
    ) -> bool:
        since = state.time - self._changed
        # Blind, the floor can come at any time, and a controller that fights it tips over.
        is_calm = planned_climb > -_GENTLE and since > _ROCKING
        if jolt > TOUCHED and state.pose_age > _BLIND and is_calm:
            return True
        # Below its plan, as after a probe in the air, it is the controller that stops it.
        is_low = since < _ROCKING and state.position.item(2) < self._height + planned_climb * since
        is_low = is_low or sag > LIFT_OFF
        has_stopped = state.velocity.item(2) > _EASED * planned_climb and not is_low
        has_stopped = has_stopped and support > -PRESSED  # a tether stops it too, by pulling
        # A dead-reckoned speed may go on sinking, but the ground's push still shows.
        return planned_climb < -self._least_sink and (has_stopped or support > CARRIED)


@recipe
def _idling() -> casadi.Function:
    """With even thrusts, a vehicle that a push holds up in the air would turn over."""
    given, vehicle = symbols(attitude=4, body_rate=3), Vehicle()
    hover = vehicle.mass * GRAVITY / 4
    gain = 1 / (2 * vehicle.motor_time_constant)  # 1/s
    lean = casadi.cross(quaternion.unrotate(given["attitude"], dynamics.UP), dynamics.UP)
    turning = -gain * (given["body_rate"] * casadi.vertcat(1, 1, 0) + gain / 3 * lean)
    righting = dynamics.thrusts_for(0, vehicle.inertia * turning, vehicle)
    idle = casadi.fmax(vehicle.thrust_min, _IDLE * hover)
    # A rotor cannot go below idle, so the one opposite does its share too.
    thrusts = casadi.fmin(idle + clip(2 * righting, 0, _EASED * hover), vehicle.thrust_max)
    return function("idling", {**given, "vehicle": vehicle.vector}, {"thrusts": thrusts})
