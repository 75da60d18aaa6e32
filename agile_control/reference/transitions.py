"""Short trajectories between flat outputs: hold, go to, lead in, blend and brake.

All are continuous to jerk and heading rate, and end a whole number of turns from the heading
asked for. They are quick enough to be made between two control ticks. `floor` is a height [m],
and -inf where there is none.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from agile_control.config.schema import Config
from agile_control.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.braking import FLOOR_MARGIN, stopping_path
from agile_control.reference.piecewise import Array, Piecewise, hermite_coefficients, power_basis
from agile_control.reference.trajectory import FLAT, TURN, Trajectory, chain

# Peak speed, acceleration and snap of a ninth-degree move of one metre in one second.
_PEAK_SPEED, _PEAK_ACCELERATION, _PEAK_SNAP = 2.461, 9.372, 622.6
_PEAK_HEADING_RATE, _PEAK_HEADING_ACCELERATION = 1.875, 5.774
_HEADING_RATE_LIMIT = 2.0  # rad/s
_SHORTEST = 0.2  # s
_STILL = np.array([0.01, 0.05, 0.5])  # m/s, m/s^2 and m/s^3 that count as rest
_BLEND_FRACTIONS = np.geomspace(0.03, 1, 24)
_BLEND_BASIS = power_basis(np.linspace(0, 1, 41), 5, 10).reshape(-1, 10)


def at_rest(position: ArrayLike, heading: float = 0.0) -> Array:
    """The flat output (18,) of a hover."""
    flat = np.zeros(FLAT.size)
    flat[FLAT.position], flat[FLAT.heading] = position, heading
    return flat


def hold(flat: Array, duration: float = _SHORTEST) -> Trajectory:
    """Stay at the position and heading of a flat output."""
    path = Piecewise.constant(flat[FLAT.position], duration)
    return Trajectory(path, Piecewise.constant(flat[FLAT.heading], duration), "hold")


def brake(start: Array, config: Config, floor: float = 0.0) -> Trajectory:
    """Come to rest. A dive is pulled out of first, with all the thrust that the floor calls for."""
    agility, share = Agility(config.vehicle), config.trajectory.transition_share
    path = stopping_path(_motion(start), agility, share, floor)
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
    before = [brake(start, config, floor)] if _moves(start) else []
    after = [_run_up(end, config, floor)] if _moves(end) else []
    origin = before[0].sample(before[0].duration)[0] if before else start
    target = after[0].sample(0)[0] if after else end
    parts = [*before, _curve(origin, target, _crossing_time(origin, target, config)), *after]
    if len(parts) > 1:
        longest = sum(part.duration for part in parts)
        if (blend := _blend_time(start, end, longest, config, floor)) is not None:
            return _curve(start, end, blend)
    return replace(chain(parts), name="join")


def _motion(flat: Array) -> Array:
    """Position to snap (5, 3). Snap is dropped: the motors could not hold it anyway."""
    motion = flat[:15].reshape(5, 3).copy()
    motion[4] = 0
    return motion


def _moves(flat: Array) -> bool:
    return bool((np.abs(_motion(flat)[1:4]).max(axis=1) > _STILL).any())


def _nearest_heading(start: Array, end: Array, duration: float) -> float:
    """The end's heading, in the turn nearest to where the heading rates lead."""
    drifted = (
        start[FLAT.heading] + (start[FLAT.heading_rate] + end[FLAT.heading_rate]) * duration / 2
    )
    return float(drifted + math.remainder(end[FLAT.heading] - drifted, TURN))


def _turn(start: Array, end: Array, duration: float) -> Piecewise:
    knots = [
        [start[FLAT.heading], start[FLAT.heading_rate], 0.0],
        [_nearest_heading(start, end, duration), end[FLAT.heading_rate], 0.0],
    ]
    return Piecewise.hermite([0, duration], np.array(knots)[:, :, None])


def _curve(start: Array, end: Array, duration: float) -> Trajectory:
    path = Piecewise.hermite([0, duration], np.stack([_motion(start), _motion(end)]))
    return Trajectory(path, _turn(start, end, duration), "join")


def _run_up(end: Array, config: Config, floor: float) -> Trajectory:
    """A brake, run backwards."""
    motion = _motion(end) * np.array([1, -1, 1, -1, 1])[:, None]
    agility, share = Agility(config.vehicle), config.trajectory.transition_share
    path = stopping_path(motion, agility, share, floor, run_up=True).reversed()
    start = at_rest(0.0, end[FLAT.heading] - end[FLAT.heading_rate] * path.duration / 2)
    return Trajectory(path, _turn(start, end, path.duration))


def _turning_time(angle: float, config: Config) -> float:
    """How long a turn on the spot by `angle` [rad] takes [s]."""
    limit = config.trajectory.transition_share * Agility(config.vehicle).yaw_acceleration
    return max(
        _PEAK_HEADING_RATE * angle / _HEADING_RATE_LIMIT,
        math.sqrt(_PEAK_HEADING_ACCELERATION * angle / limit),
        _SHORTEST,
    )


def _crossing_time(start: Array, end: Array, config: Config) -> float:
    """How long a straight move from rest to rest takes [s]."""
    agility, share = Agility(config.vehicle), config.trajectory.transition_share
    distance = math.dist(start[FLAT.position], end[FLAT.position])
    acceleration = share * min(agility.thrust - GRAVITY, GRAVITY)
    return max(
        _PEAK_SPEED * distance / config.trajectory.transition_speed,
        math.sqrt(_PEAK_ACCELERATION * distance / acceleration),
        math.sqrt(math.sqrt(_PEAK_SNAP * distance / (share * GRAVITY * agility.tilt_acceleration))),
        _turning_time(abs(math.remainder(end[FLAT.heading] - start[FLAT.heading], TURN)), config),
    )


def _blend_time(
    start: Array, end: Array, longest: float, config: Config, floor: float
) -> float | None:
    """The shortest time [s] in which one curve asks no more than the share, or than its ends."""
    durations = longest * _BLEND_FRACTIONS
    coefficients = hermite_coefficients(_motion(start), _motion(end), durations)
    powers = np.vander(durations, 10, increasing=True)[:, :, None]
    motion = (_BLEND_BASIS @ (coefficients * powers)).reshape(len(durations), -1, 5, 3)
    motion /= powers[:, None, :5]
    agility = Agility(config.vehicle)
    load = agility.load(motion, agility.drag)
    speed = np.linalg.norm(motion[:, :, 1], axis=2)
    height = motion[:, :, 0, 2]
    ends = (0, [0, -1])
    fits = (
        (load.max(axis=1) <= max(config.trajectory.transition_share, 1.05 * load[ends].max()))
        & (speed.max(axis=1) <= max(config.trajectory.transition_speed, 1.05 * speed[ends].max()))
        & (height.min(axis=1) >= min(floor + FLOOR_MARGIN, height[ends].min()) - 1e-6)
    )
    for duration in durations[fits]:
        drift = (start[FLAT.heading_rate] + end[FLAT.heading_rate]) * duration / 2
        angle = abs(_nearest_heading(start, end, duration) - start[FLAT.heading] - drift)
        if duration >= _turning_time(angle, config):
            return float(duration)
    return None
