"""Short trajectories between flat outputs: hold, go to, lead in, blend and brake.

All are continuous to jerk and heading rate, and end a whole number of turns from the heading
asked for. They are quick enough to be made between two control ticks. `floor` is a height [m],
and -inf where there is none.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import casadi
import numpy as np
from casadi import MX, fmax, fmin, horzcat, mmax, mmin, vertcat
from numpy.typing import ArrayLike

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.model import GRAVITY
from agile_control.core.model.layout import Layout
from agile_control.reference.agility import ABILITY, Agility, load
from agile_control.reference.braking import FLOOR_MARGIN, brake_function, stopping_path
from agile_control.reference.piecewise import Array, Piecewise, hermite_matrix, power_basis
from agile_control.reference.trajectory import FLAT, TURN, Trajectory, chain
from agile_control.reference.yawing import YAW_SHARE

# Peak speed, acceleration and snap of a ninth-degree move of one metre in one second.
_PEAK_SPEED, _PEAK_ACCELERATION, _PEAK_SNAP = 2.461, 9.372, 622.6
_PEAK_HEADING_RATE, _PEAK_HEADING_ACCELERATION = 1.875, 5.774
_HEADING_RATE_LIMIT = 2.0  # rad/s
_SHORTEST = 0.2  # s
_STILL = np.repeat([0.01, 0.05, 0.5], 3).tolist()  # m/s, m/s^2 and m/s^3 that count as rest
_BACKWARDS = np.repeat([1, -1, 1, -1], 3)  # of position to jerk
# From velocity to jerk at the start, the distance, and velocity to jerk at the end, to a curve.
_HERMITE = hermite_matrix(5)[:, [1, 2, 3, 5, 6, 7, 8]]
_HERMITE_POWERS = np.array([1.0, 2, 3, 0, 1, 2, 3]) - np.arange(10)[:, None]
_BLEND_FRACTIONS = np.geomspace(0.03, 1, 24)
_BLEND_BASIS = (power_basis(np.linspace(0, 1, 41), 5, 10) @ _HERMITE).reshape(41, -1).T
_GLANCE = 5  # every fifth of those samples is enough to rule out most durations
_BLEND = Layout(start=12, end=12, **ABILITY.sizes, bounds=3)  # on load, speed and height


def at_rest(position: ArrayLike, heading: float = 0.0) -> Array:
    """The flat output (18,) of a hover."""
    flat = np.zeros(FLAT.size)
    flat[FLAT.position], flat[FLAT.heading] = position, heading
    return flat


def hold(flat: Array, duration: float = _SHORTEST) -> Trajectory:
    """Stay at the position and heading of a flat output."""
    path = Piecewise.constant(flat[FLAT.position], duration)
    return Trajectory(path, Piecewise.constant(flat[FLAT.heading], duration), "hold")


def brake(start: Array, config: Config, floor: float = 0.0, share: float = 0.0) -> Trajectory:
    """Come to rest, with `share` of the vehicle's limits or else `trajectory.transition_share`.

    A dive is pulled out of first, with all the thrust that the floor calls for.
    """
    agility, usual = Agility(config.vehicle), config.trajectory.transition_share
    path = stopping_path(start[:12], agility, share or usual, floor, is_urgent=share > 0)
    end = start[FLAT.heading] + start[FLAT.heading_rate] * path.duration / 2
    return Trajectory(path, _turn(start, at_rest(0.0, end), path.duration), "brake")


def join(
    start: Array, end: Array, config: Config, duration: float | None = None, floor: float = 0.0
) -> Trajectory:
    """From one flat output to another, within the vehicle's limits and above the floor.

    It is one curve where that is quicker; else it brakes, crosses over and takes a run-up. With
    `duration` [s] it is always one curve, and the limits are the caller's concern.
    """
    if duration is not None:
        return _curve(start, end, duration)
    return next(joins(start, end, config, floor))


def joins(start: Array, end: Array, config: Config, floor: float = 0.0) -> Iterator[Trajectory]:
    """Each way that `join` could take, the quickest first. They sweep different ground.

    A board that takes body rates is given little yaw, so the ways that need more come last.
    """
    if config.link.takes_rates:
        yield from _joins(start, end, config, Agility(config.vehicle, YAW_SHARE), floor)
    yield from _joins(start, end, config, Agility(config.vehicle), floor)


def _joins(
    start: Array, end: Array, config: Config, agility: Agility, floor: float
) -> Iterator[Trajectory]:
    before = [brake(start, config, floor)] if _moves(start) else []
    after = [_run_up(end, config, agility, floor)] if _moves(end) else []
    origin = before[0].sample(before[0].duration)[0] if before else start
    target = after[0].sample(0)[0] if after else end
    crossing = _crossing_time(origin, target, config, agility)
    if not (before or after):
        yield _curve(start, end, crossing)
        return
    longest = crossing + sum(part.duration for part in (*before, *after))
    for blend in _blend_times(start, end, longest, config, agility, floor):
        yield _curve(start, end, blend)
    yield replace(chain([*before, _curve(origin, target, crossing), *after]), name="join")


def build_kernels() -> None:
    """Build now what a process's first brake or blend would otherwise wait for."""
    for source in (brake_function(), _blend_fits(_GLANCE), _blend_fits(1)):
        Kernel(source)


def _moves(flat: Array) -> bool:
    return any(abs(rate) > still for rate, still in zip(flat[3:12].tolist(), _STILL, strict=True))


def _nearest_heading(start: Array, end: Array, duration: float) -> float:
    """The end's heading, in the turn nearest to where the heading rates lead."""
    mean_rate = (start[FLAT.heading_rate] + end[FLAT.heading_rate]) / 2
    drifted = start[FLAT.heading] + mean_rate * duration
    return float(drifted + math.remainder(end[FLAT.heading] - drifted, TURN))


def _turn(start: Array, end: Array, duration: float) -> Piecewise:
    """The quintic between two headings and their rates."""
    heading, rate = start.item(FLAT.heading), start.item(FLAT.heading_rate)
    lacking = _nearest_heading(start, end, duration) - heading - rate * duration
    gained = (end.item(FLAT.heading_rate) - rate) * duration
    scaled = 10 * lacking - 4 * gained, 7 * gained - 15 * lacking, 6 * lacking - 3 * gained
    terms = [heading, rate, 0.0, *(term / duration**power for power, term in enumerate(scaled, 3))]
    return Piecewise(np.array([0.0, duration]), np.array(terms).reshape(1, -1, 1))


def _curve(start: Array, end: Array, duration: float) -> Trajectory:
    """The ninth-degree curve. It begins and ends with no snap: the motors could not hold it."""
    knots = np.concatenate([start[3:12], end[:3] - start[:3], end[3:12]]).reshape(7, 3)
    coefficients = _HERMITE * duration**_HERMITE_POWERS @ knots
    coefficients[0] = start[:3]
    path = Piecewise(np.array([0.0, duration]), coefficients[None])
    return Trajectory(path, _turn(start, end, duration), "join")


def _run_up(end: Array, config: Config, agility: Agility, floor: float) -> Trajectory:
    """A brake, run backwards."""
    motion = end[:12] * _BACKWARDS
    share = config.trajectory.transition_share
    path = stopping_path(motion, agility, share, floor, run_up=True).reversed()
    start = at_rest(0.0, end[FLAT.heading] - end[FLAT.heading_rate] * path.duration / 2)
    return Trajectory(path, _turn(start, end, path.duration))


def _turning_time(angle: float, share: float, agility: Agility) -> float:
    """How long a turn on the spot by `angle` [rad] takes [s]."""
    limit = share * agility.yaw_acceleration
    return max(
        _PEAK_HEADING_RATE * angle / _HEADING_RATE_LIMIT,
        math.sqrt(_PEAK_HEADING_ACCELERATION * angle / limit),
        _SHORTEST,
    )


def _crossing_time(start: Array, end: Array, config: Config, agility: Agility) -> float:
    """How long a straight move from rest to rest takes [s]."""
    share = config.trajectory.transition_share
    angle = abs(math.remainder(end[FLAT.heading] - start[FLAT.heading], TURN))
    distance = math.dist(start[FLAT.position], end[FLAT.position])
    acceleration = share * min(agility.thrust - GRAVITY, GRAVITY)
    return max(
        _PEAK_SPEED * distance / config.trajectory.transition_speed,
        math.sqrt(_PEAK_ACCELERATION * distance / acceleration),
        math.sqrt(math.sqrt(_PEAK_SNAP * distance / (share * GRAVITY * agility.tilt_acceleration))),
        _turning_time(angle, share, agility),
    )


def _blend_times(
    start: Array, end: Array, longest: float, config: Config, agility: Agility, floor: float
) -> Iterator[float]:
    """The times [s] in which one curve asks no more than the share, or than its ends."""
    limits = config.trajectory
    bounds = limits.transition_share, limits.transition_speed, floor + FLOOR_MARGIN
    given = np.concatenate([start[:12], end[:12], agility.ability, bounds])

    def fitting(durations: Array, stride: int) -> list[float]:
        kernel = Kernel(_blend_fits(stride), given=given)
        fits = kernel.over_rows(len(durations), duration=durations)["fits"]
        return list(compress(durations.tolist(), fits.ravel().tolist()))

    for duration in fitting(longest * _BLEND_FRACTIONS, stride=_GLANCE):
        drift = (start[FLAT.heading_rate] + end[FLAT.heading_rate]) * duration / 2
        angle = abs(_nearest_heading(start, end, duration) - start[FLAT.heading] - drift)
        turning = _turning_time(angle, limits.transition_share, agility)
        if duration >= turning and fitting(np.array([duration]), stride=1):
            yield duration


@recipe
def _blend_fits(stride: int) -> casadi.Function:
    """Whether the curve of one duration keeps within the bounds, or its own ends."""
    basis = _BLEND_BASIS[:, ::stride]
    inputs = symbols(basis=len(basis), duration=1, given=_BLEND.size)
    given, duration = _BLEND.split(inputs["given"]), inputs["duration"]
    start, end = (casadi.reshape(given[name], 3, 4) for name in ("start", "end"))
    scale = casadi.diag(vertcat(*(duration**order for order in range(1, 4))))
    knots = horzcat(start[:, 1:] @ scale, end[:, 0] - start[:, 0], end[:, 1:] @ scale)
    per_time = casadi.diag(vertcat(*((1 / duration) ** order for order in range(5))))
    motion = knots @ casadi.reshape(inputs["basis"], 7, 5) @ per_time
    demand = vertcat(load(motion, given), casadi.norm_2(motion[:, 1]), start[2, 0] + motion[2, 0])
    sample = function("sample", inputs, {"demand": demand}).map(basis.shape[1])

    time, vector = MX.sym("duration"), MX.sym("given", _BLEND.size)
    loads, speeds, heights = casadi.vertsplit(sample(basis, time, vector))
    most_load, most_speed, least_height = casadi.vertsplit(vector[_BLEND.bounds])
    fits = (
        (mmax(loads) <= fmax(most_load, 1.05 * fmax(loads[0], loads[-1])))
        * (mmax(speeds) <= fmax(most_speed, 1.05 * fmax(speeds[0], speeds[-1])))
        * (mmin(heights) >= fmin(least_height, fmin(heights[0], heights[-1])) - 1e-6)
    )
    return casadi.Function("blend", [time, vector], [fits], ["duration", "given"], ["fits"])
