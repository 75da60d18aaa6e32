"""The path from any motion to rest, in closed form: the geofence predicts with the same formula.

The acceleration ramps from its present value to a steady one, holds, and ramps to zero. The
vertical and horizontal parts hold for different times, so that a dive can be ended first.
"""

import math
from functools import reduce
from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, SX, fmax, fmin, horzcat, if_else, sqrt, sumsqr, vertcat

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.model import GRAVITY
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.reference.agility import ABILITY, Agility, turning_load
from agile_control.reference.piecewise import Array, Piecewise, hermite_matrix, power_basis

FLOOR_MARGIN = 0.5  # m that a transition keeps above the floor where it can

_CLEARANCE = 0.35  # m above the floor, for which a ramp is hurried
_LONGEST_RAMP = 6.0  # response times
_BRIEFLY = 0.2  # of the torque, that a ramp may take beyond its share in an urgent brake
_SHARPNESS = (1.5, 9.0)  # times that its first snap would stop the jerk within the ramp
_RELEASE = 2.5  # response times in which the acceleration returns to zero
_FADING = (1, 0, 0, -10, 15, -6)  # the release, as a polynomial of the share of its time
_CLIMB_DECELERATION = 0.5 * GRAVITY  # leaves thrust to steer with
_PULL_OUT = 0.9  # of the spare thrust and of the height, the most that ending a dive takes
# How far a flown brake leaves its plan, as `python -m benchmarks.brake` measures it. It is longer
# by a factor, and strays in any direction: by `_HOVERING`, and more up to about the onset's length.
STRAY, _HOVERING = 0.295, 0.025  # m
_OVERRUN, _ONSET = (1.13, 1.18), (0.85, 0.25)  # and m; the second is on a board that takes rates
_ON_THE_RAMP = (0.2, 0.4, 0.65)  # shares of its time; an axis may turn back there
_PIECES, _TERMS = 5, 8
_LOAD_BASES = power_basis(np.array([0.1, 0.3, 0.5, 0.75]), 5, _TERMS)
_FAR = 1e6  # m down to a floor that is not there
_SHORTEST_PIECE = 1e-9  # s
GIVEN = Layout(**ABILITY.sizes, share=1, floor=1, run_up=1, is_urgent=1, overrun=1, onset=1)


def stopping_path(
    motion: Array,
    agility: Agility,
    share: float,
    floor: float,
    run_up: bool = False,
    is_urgent: bool = False,
) -> Piecewise:
    """From position to jerk (12,) to rest, at about `share` of the vehicle's limits.

    A `run_up` will be flown backwards, so that drag works against the rotors.
    """
    build = Kernel(brake_function()).taking("motion", "given", giving="breaks coefficients")
    breaks, terms = build(motion, [*agility.ability, share, floor, run_up, is_urgent, 0, 0])
    times, coefficients = breaks.tolist(), terms.reshape(_PIECES, _TERMS, 3)
    kept = [at for at in range(_PIECES) if not times[at + 1] - times[at] < _SHORTEST_PIECE]
    return Piecewise(np.array([0.0, *(times[at + 1] for at in kept)]), coefficients.take(kept, 0))


def brake_given(config: Config) -> Array:
    """What `brake_points` must know of a failsafe's brake, above a floor at z = 0."""
    board, ability = int(config.link.takes_rates), Agility(config.vehicle).ability
    return np.array([*ability, config.safety.brake_share, 0, 0, 1, _OVERRUN[board], _ONSET[board]])


def brake_points(motion: SX, given: SX | Array) -> tuple[SX, SX]:
    """Points (3, 4) that span a brake, its end last, and how far the vehicle may stray [m].

    Both are continuous in the motion, and smooth but for where a limit sets in.
    """
    parts, start = GIVEN.split(SX(given)), casadi.repmat(motion[:3], 1, 4)
    ways = _brake(motion, parts).points - start
    length = sqrt(sumsqr(ways[:, -2:]) + 1e-6)
    stray = _HOVERING + (STRAY - _HOVERING) * casadi.tanh(length / parts["onset"])
    return start + parts["overrun"] * ways, stray


def reach_kernel(config: Config) -> Kernel:
    """The box around a failsafe's brake, and how far the brake goes towards each side [m]."""
    return Kernel(_reach(), given=brake_given(config))


@recipe
def _reach() -> casadi.Function:
    inputs = symbols(motion=12, given=GIVEN.size)
    points, stray = brake_points(*inputs.values())
    position = inputs["motion"][:3]
    low, high = (reduce(most, casadi.horzsplit(points), position) for most in (fmin, fmax))
    sides = {"low": low - stray, "high": high + stray, "stray": stray}
    return function("brake_reach", inputs, sides | {"down": position - low, "up": high - position})


class _Brake(NamedTuple):
    """Axes run down a matrix."""

    ramp: SX  # s
    first: SX  # the ramp's positions, as a polynomial of the share of its time
    holds: SX  # s for which each axis then keeps its acceleration
    points: SX  # m: on the ramp, and the end


def _brake(motion: SX, given: dict[str, SX]) -> _Brake:
    """The ramp starts short, and is lengthened until it takes no more than its share of torque."""
    ramp = response = given["response_time"]
    allowed = given["share"] + _BRIEFLY * given["is_urgent"]
    for _ in range(2):
        first = _with_ramp(ramp, motion, given).first
        per_time = casadi.diag(vertcat(*((1 / ramp) ** power for power in range(5))))
        samples = [first @ casadi.sparsify(DM(basis.T)) @ per_time for basis in _LOAD_BASES]
        loads = vertcat(*(turning_load(sample, given) for sample in samples))
        # A smooth maximum of 1 and the overloads. The torque falls with the square of the time.
        overload = (1 + casadi.sum1((loads / allowed) ** 4)) ** (1 / 4)
        ramp = fmin(ramp * sqrt(overload), _LONGEST_RAMP * response)
    # The floor outranks the torque. Between the least drops of this ramp and of the shortest, the
    # drop is convex in the time, so the line through them errs on the safe side.
    room = fmax(motion[2] - fmax(given["floor"], -_FAR) - _CLEARANCE, _CLEARANCE / 3)
    urgent = (_with_ramp(time, motion, given | {"floor": SX(_FAR)}) for time in (response, ramp))
    least, most = (motion[2] - casadi.mmin(each.points[2, :]) for each in urgent)
    ramp -= (ramp - response) * clip((most - room) / fmax(most - least, 1e-3), 0, 1)
    return _with_ramp(ramp, motion, given)


def _with_ramp(ramp: SX, motion: SX, given: dict[str, SX]) -> _Brake:
    position, velocity, acceleration, jerk = casadi.vertsplit(motion, 3)
    release = _RELEASE * given["response_time"]
    shortest = (ramp + release) / 2

    # The faster it tilts, the sooner that must be stopped, or it tilts much too far.
    force = acceleration + UP * GRAVITY
    overshoot = sumsqr(jerk) / (sumsqr(force) + GRAVITY**2) / given["tilt_acceleration"]
    sharpness = _SHARPNESS[0] + (_SHARPNESS[1] - _SHARPNESS[0]) * casadi.tanh(2 * overshoot)

    def ramp_to(steady: SX) -> SX:
        ends = horzcat(acceleration, ramp * jerk, -sharpness * ramp * jerk, steady)
        shape = ends @ DM(hermite_matrix(3)[:, :4].T)
        return horzcat(position, ramp * velocity, ramp**2 * _twice_integrated(shape))

    # Were the ramp to end at no acceleration, this is where and how fast it would leave.
    coasted, momentum, _ = _at_end(ramp_to(SX.zeros(3)), ramp)
    # Centred on the ramp's middle, the steady part covers half the momentum times its span.
    height = coasted[2] - momentum[2] * ramp / 2 - fmax(given["floor"], -_FAR) - FLOOR_MARGIN
    spans = _spans(momentum, shortest, height, given)
    first, holds = ramp_to(-momentum / spans), spans - shortest
    reached, speed, steady = _at_end(first, ramp)
    end = reached + speed * holds + steady * (holds**2 / 2 - release**2 / 7)
    on_ramp = first @ DM(np.power.outer(_ON_THE_RAMP, np.arange(_TERMS)).T)
    return _Brake(ramp, first, holds, horzcat(on_ramp, end))


def _at_end(first: SX, ramp: SX) -> list[SX]:
    """Position, velocity and acceleration at the end of a ramp."""
    terms = casadi.horzsplit(first)
    return [math.factorial(k) * _taylor(terms, SX.ones(3), k) / ramp**k for k in range(3)]


def _spans(momentum: SX, shortest: SX, height: SX, given: dict[str, SX]) -> SX:
    """For each axis, the momentum over the steady acceleration [s]. It may sink by `height` [m]."""
    most, sideways, upward = given["thrust"], sqrt(sumsqr(momentum[:2]) + 1e-9), momentum[2]
    allowed = given["share"] * (most - GRAVITY)
    left = most - given["run_up"] * given["drag"] * sqrt(sumsqr(momentum) + 1e-9)
    thrust = clip(left, GRAVITY + allowed / 4, GRAVITY + allowed)
    # In a straight line, |gravity - momentum / span| = thrust.
    spare, weight = thrust**2 - GRAVITY**2, GRAVITY * upward
    straight = (sqrt(weight**2 + spare * sumsqr(momentum) + 1e-9) - weight) / spare
    straight = fmax(fmax(straight, shortest), upward / _CLIMB_DECELERATION)

    sink = fmax(-upward, 1e-6)
    quickest = fmax(sink / (_PULL_OUT * (most - GRAVITY)), shortest)
    vertical = if_else(
        upward < 0, fmin(fmax(2 * _PULL_OUT * height / sink, quickest), straight), straight
    )
    lifting = GRAVITY - upward / vertical
    thrust = fmax(thrust, fmin(lifting * fmin(straight / vertical, 1.2), most))
    level = fmax(sideways / sqrt(fmax(thrust**2 - lifting**2, 1e-3)), shortest)
    # Once the dive has ended, the same sideways push must not tip the vehicle too far.
    level = fmax(level, sideways / sqrt(spare))
    return vertcat(level, level, vertical)


def _twice_integrated(acceleration: SX) -> SX:
    """The position's coefficients from the square on, for those of the acceleration."""
    return acceleration @ casadi.diag(DM(1 / (np.arange(1, 7) * np.arange(2, 8))))


def _taylor(terms: "tuple[int, ...] | list[SX]", at: SX, order: int) -> SX:
    """A polynomial's coefficient of this order, when it is expanded about `at`."""
    total = SX.zeros(at.shape)
    for power in reversed(range(order, len(terms))):
        total = total * at + math.comb(power, order) * terms[power]
    return total


@recipe
def brake_function() -> casadi.Function:
    """The first ramp, then each axis's hold and release. A piece may have no length."""
    inputs = symbols(motion=12, given=GIVEN.size)
    given = GIVEN.split(inputs["given"])
    ramp, first, holds, _ = _brake(inputs["motion"], given)
    position, velocity, steady = _at_end(first, ramp)
    release, state = _RELEASE * given["response_time"], horzcat(position, velocity)
    early, late = casadi.mmin(holds), casadi.mmax(holds)
    breaks = [0, early, fmin(late, early + release), fmax(late, early + release), late + release]
    pieces = [first @ casadi.diag(vertcat(*((1 / ramp) ** power for power in range(_TERMS))))]
    for start, end in zip(breaks, breaks[1:], strict=False):
        fading = horzcat(
            *(_taylor(_FADING, (start - holds) / release, k) / release**k for k in range(6))
        )
        since = casadi.repmat((start + end) / 2 - holds, 1, 6)
        shape = if_else(since < 0, horzcat(DM.ones(3), DM.zeros(3, 5)), (since <= release) * fading)
        pieces.append(horzcat(state, _twice_integrated(casadi.diag(steady) @ shape)))
        terms = casadi.horzsplit(pieces[-1])
        state = horzcat(_taylor(terms, end - start, 0), _taylor(terms, end - start, 1))
    outputs = {"breaks": vertcat(0, ramp + vertcat(*breaks)), "coefficients": horzcat(*pieces)}
    return function("brake", inputs, outputs)
