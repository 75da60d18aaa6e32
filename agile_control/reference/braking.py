"""The path from any motion to rest.

The acceleration ramps from its present value to a steady one, holds, and ramps to zero. The
vertical and horizontal parts hold for different times, so that a dive can be ended first. One
compiled call scores a few dozen choices of ramp and urgency, and builds the best.
"""

import math
from functools import cache
from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, MX, SX, fmax, fmin, horzcat, if_else, sqrt, sumsqr, vertcat

from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.model import GRAVITY
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.reference.agility import ABILITY, Agility, load
from agile_control.reference.piecewise import Array, Piecewise, hermite_matrix, power_basis

FLOOR_MARGIN = 0.5  # m that a transition keeps above the floor where it can

# The choices: the first ramp's length in response times; how sharply the present jerk is
# stopped; and the urgency, which is the share of the upward acceleration spent on a dive. At
# zero urgency the brake is a straight line, and below zero it is that much gentler.
_CHOICES = np.reshape(np.meshgrid(np.geomspace(0.6, 5, 7), [0, 9], [-0.6, 0, 0.45, 0.9]), (3, -1))
_RELEASE = 2.5  # response times in which the acceleration returns to zero
_FADING = (1, 0, 0, -10, 15, -6)  # the release, as a polynomial of the share of its time
_SLOW = 2.0  # m/s; any faster, a gentle brake would overrun the distance the geofence allows
_CLIMB_DECELERATION = 0.5 * GRAVITY  # leaves thrust to steer with
_RAMP_SAMPLES = 13
_PIECES, _TERMS = 5, 8
_SHORTEST_PIECE = 1e-9  # s
_GIVEN = Layout(motion=12, **ABILITY.sizes, share=1, floor=1, run_up=1)


def stopping_path(
    motion: Array, agility: Agility, share: float, floor: float, run_up: bool = False
) -> Piecewise:
    """From position to jerk (12,) to rest, at about `share` of the vehicle's limits.

    A `run_up` will be flown backwards, so that drag works against the rotors.
    """
    given = np.array([*motion.tolist(), *agility.ability, share, floor, run_up])
    breaks, terms = Kernel(brake_function()).taking("given", giving="breaks coefficients")(given)
    times, coefficients = breaks.tolist(), terms.reshape(_PIECES, _TERMS, 3)
    kept = [at for at in range(_PIECES) if not times[at + 1] - times[at] < _SHORTEST_PIECE]
    return Piecewise(np.array([0.0, *(times[at + 1] for at in kept)]), coefficients.take(kept, 0))


class _Candidate(NamedTuple):
    """The brake for one choice, up to the end of its first ramp. Axes run down a matrix."""

    ramp: SX  # s
    first: SX  # the ramp's coefficients
    samples: list[SX]  # of the ramp: position to snap
    holds: SX  # s for which each axis then keeps its acceleration


def _candidate(choice: SX, given: dict[str, SX]) -> _Candidate:
    position, velocity, acceleration, jerk = casadi.vertsplit(given["motion"], 3)
    ramp, sharpness = choice[0] * given["response_time"], choice[1]
    shortest = (ramp + _RELEASE * given["response_time"]) / 2
    # What the steady acceleration must cancel: the velocity, and what the first ramp adds.
    momentum = velocity + ramp * acceleration / 2 + ramp**2 * (1 / 10 - sharpness / 120) * jerk
    spans = _spans(momentum, shortest, choice[2], given)

    # In the ramp's own time, from 0 to 1, the sampling and the Hermite conditions are constants.
    ends = horzcat(acceleration, ramp * jerk, -sharpness * ramp * jerk, -momentum / spans)
    shape = ends @ DM(hermite_matrix(3)[:, :4].T)
    scaled = horzcat(position, ramp * velocity, ramp**2 * _twice_integrated(shape))
    per_time = casadi.diag(vertcat(*((1 / ramp) ** power for power in range(_TERMS))))
    samples = [
        scaled @ casadi.sparsify(DM(basis.T)) @ per_time[:5, :5]
        for basis in power_basis(np.linspace(0, 1, _RAMP_SAMPLES), 5, _TERMS)
    ]
    return _Candidate(ramp, scaled @ per_time, samples, spans - shortest)


def _drag(given: dict[str, SX]) -> SX:
    return if_else(given["run_up"], -given["drag"], given["drag"])


def _spans(momentum: SX, shortest: SX, urgency: SX, given: dict[str, SX]) -> SX:
    """For each axis, the momentum over the steady acceleration [s]."""
    most, sideways, upward = given["thrust"], sqrt(sumsqr(momentum[:2])), momentum[2]
    allowed = given["share"] * (most - GRAVITY)
    left = most - fmax(-_drag(given), 0) * sqrt(sumsqr(momentum))
    thrust = clip(left, GRAVITY + allowed / 4, GRAVITY + allowed)
    # In a straight line, |gravity - momentum / span| = thrust.
    spare, weight = thrust**2 - GRAVITY**2, GRAVITY * upward
    straight = (sqrt(weight**2 + spare * sumsqr(momentum)) - weight) / spare
    straight = fmax(fmax(straight, shortest), upward / _CLIMB_DECELERATION)

    urgent = fmax(-upward / fmax(urgency * (most - GRAVITY), 1e-9), shortest)
    vertical = if_else(upward < 0, fmin(urgent, straight), straight)
    lifting = GRAVITY - upward / vertical
    thrust = fmax(thrust, fmin(1.2 * lifting, most) * (vertical < straight))
    level = fmax(sideways / sqrt(fmax(thrust**2 - lifting**2, 1e-3)), shortest)
    # Once the dive has ended, the same sideways push must not tip the vehicle too far.
    level = fmax(level, sideways / sqrt(spare))
    return if_else(urgency < 0, straight / (1 + urgency), vertcat(level, level, vertical))


def _preference(choice: SX, given: dict[str, SX]) -> SX:
    """The part of the cost that needs no samples."""
    ramp, _, _, holds = _candidate(choice, given)
    is_too_gentle = (choice[2] < 0) * (sumsqr(given["motion"][3:6]) > _SLOW**2) > given["run_up"]
    preference = ramp + casadi.mmax(holds) + casadi.fabs(choice[2]) + choice[1] / 100
    return if_else(is_too_gentle, math.inf, preference)


def _penalty(choice: SX, given: dict[str, SX], least_load: SX) -> SX:
    """The rest of the cost, which is never negative. No choice starts below `least_load`."""
    _, _, samples, holds = _candidate(choice, given)
    loads = vertcat(*(load(sample, given | {"drag": _drag(given)}) for sample in samples))
    height, climb, lift = casadi.horzsplit(samples[-1][2, :3])
    release = _RELEASE * given["response_time"]
    final = height + climb * holds[2] + lift * (holds[2] ** 2 / 2 - release**2 / 7)
    lowest = casadi.mmin(vertcat(final, *(sample[2, 0] for sample in samples)))

    overload = fmax(casadi.mmax(loads) - fmax(least_load, 1), 0)
    effort = sumsqr(fmax(loads - given["share"], 0)) / _RAMP_SAMPLES
    shortfall = fmax(fmin(given["floor"] + FLOOR_MARGIN, given["motion"][2]) - lowest, 0)
    return 10 * effort + 20 * overload + 100 * shortfall


def _twice_integrated(acceleration: SX) -> SX:
    """The position's coefficients from the square on, for those of the acceleration."""
    return acceleration @ casadi.diag(DM(1 / (np.arange(1, 7) * np.arange(2, 8))))


def _built(choice: SX, given: dict[str, SX]) -> dict[str, SX]:
    """The first ramp, then each axis's hold and release. A piece may have no length."""
    ramp, first, samples, holds = _candidate(choice, given)
    release, steady, state = (
        _RELEASE * given["response_time"],
        samples[-1][:, 2],
        samples[-1][:, :2],
    )
    early, late = casadi.mmin(holds), casadi.mmax(holds)
    breaks = [0, early, fmin(late, early + release), fmax(late, early + release), late + release]
    pieces = [first]
    for start, end in zip(breaks, breaks[1:], strict=False):
        fading = horzcat(
            *(_taylor(_FADING, (start - holds) / release, k) / release**k for k in range(6))
        )
        since = casadi.repmat((start + end) / 2 - holds, 1, 6)
        shape = if_else(since < 0, horzcat(DM.ones(3), DM.zeros(3, 5)), (since <= release) * fading)
        pieces.append(horzcat(state, _twice_integrated(casadi.diag(steady) @ shape)))
        terms = casadi.horzsplit(pieces[-1])
        state = horzcat(_taylor(terms, end - start, 0), _taylor(terms, end - start, 1))
    return {"breaks": vertcat(0, ramp + vertcat(*breaks)), "coefficients": horzcat(*pieces)}


def _taylor(terms: "tuple[int, ...] | list[SX]", at: SX, order: int) -> SX:
    """A polynomial's coefficient of this order, when it is expanded about `at`."""
    total = SX.zeros(at.shape)
    for power in reversed(range(order, len(terms))):
        total = total * at + math.comb(power, order) * terms[power]
    return total


@cache
def brake_function() -> casadi.Function:
    """What `stopping_path` calls."""
    inputs = symbols(choice=3, given=_GIVEN.size)
    choice, given, least = inputs["choice"], _GIVEN.split(inputs["given"]), symbols(least=1)
    at_start = load(_candidate(choice, given).samples[0], given | {"drag": _drag(given)})
    glance = function("glance", inputs, {"load": at_start, "cost": _preference(choice, given)})
    penalty = function("penalty", inputs | least, {"cost": _penalty(choice, given, least["least"])})
    built = function("built", inputs, _built(choice, given))

    # The search carries the best cost and choice. One that has lost by its preference alone is
    # not sampled.
    best, next_one = MX.sym("best", 4), MX.sym("next_one", 4)
    vector, least_load = MX.sym("given", _GIVEN.size), MX.sym("least_load")
    skipped = function("skipped", inputs | least, {"cost": SX(0)})
    sampled = casadi.Function.if_else("sampled", penalty, skipped)
    cost = next_one[0] + sampled(next_one[0] < best[0], next_one[1:], vector, least_load)
    better = if_else(cost < best[0], vertcat(cost, next_one[1:]), best)
    count = _CHOICES.shape[1]
    step = casadi.Function("compared", [best, next_one, vector, least_load], [better])
    search = step.mapaccum("search", count, {"base": -1})

    loads, preferences = glance.map(count)(_CHOICES, vector)
    choices = vertcat(preferences, _CHOICES)
    found = search(vertcat(math.inf, _CHOICES[:, 1]), choices, vector, casadi.mmin(loads))
    outputs = built(found[1:, -1], vector)
    return casadi.Function("brake", [vector], outputs, ["given"], built.name_out())
