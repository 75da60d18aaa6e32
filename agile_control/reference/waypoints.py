"""Minimum-snap trajectories through waypoints, with or without times."""

import math

import numpy as np

from agile_control.config.schema import Config
from agile_control.errors import InputError
from agile_control.reference.agility import Agility
from agile_control.reference.formats.columns import DERIVATIVES
from agile_control.reference.formats.table import Table
from agile_control.reference.limits import demand_of, fastest_scale
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Array
from agile_control.reference.sampled import note_contradiction
from agile_control.reference.trajectory import Trajectory, check_size

UNTIMED_LIMIT = 2000  # waypoints

_ROUNDS = 12
_SAMPLES = np.linspace(0, 1, 16)  # within each segment
_SAME = 1e-3  # m or rad; a point that a program wrote twice may differ in its last digits
_SWING = 0.5  # of a segment's length; a curve that strays further deserves a notice


def from_timed_waypoints(table: Table, times: Array, headings: Array) -> Trajectory:
    """Through each row at its time: at its velocity if that is given, else from rest to rest."""
    knots = resting_at_ends(table.positions(), 4)
    for order in (1, 2):
        if (given := table.group(DERIVATIVES[order])) is None:
            break
        if not _explains(given, knots[:, order - 1], times):
            note_contradiction(table, order)
            break
        knots[:, order] = given
        # An end that moves has no reason to be free of acceleration and jerk.
        for end in (0, -1):
            if given[end].any() and len(times) > 2:
                knots[end, order + 1 :] = np.nan
    _stop_at_pauses(knots)
    if not knots[[0, -1], 1].any():
        table.note(f"read as {len(times)} timed waypoints, from rest to rest in {times[-1]:g} s")
    return _checked_for_swing(table, _through(times, knots, headings))


def from_untimed_waypoints(table: Table, headings: Array, config: Config) -> Trajectory:
    """Through the rows as fast as `trajectory.waypoint_share` of the vehicle's limits allows."""
    positions = table.positions()
    if len(positions) > UNTIMED_LIMIT * max(config.trajectory.laps, 1):
        limit = f"the limit of {UNTIMED_LIMIT} untimed waypoints"
        raise InputError(f"{table.source}: {len(positions)} rows with no time t are over {limit}")
    share, agility = config.trajectory.waypoint_share, Agility(config.vehicle)
    lengths = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    turns = np.abs(np.diff(headings))
    if max(lengths.max(), turns.max()) < _SAME:
        raise InputError(f"{table.source}: all waypoints are the same; give times to hover")
    knots = resting_at_ends(positions, 4)
    _stop_at_pauses(knots)

    turning = np.sqrt(6 * turns / (share * agility.yaw_acceleration))
    steps = np.maximum(np.sqrt(lengths), turning) + agility.response_time * (lengths < _SAME)
    # Starting and stopping take longer than passing through.
    resting = np.isfinite(knots[:, 1, 0])
    steps *= 1 + 0.5 * resting[:-1] + 0.5 * resting[1:]
    steps = _balanced(steps, knots, headings, config)
    trajectory = _through(_times(steps), knots, headings)
    check_size(table.source, trajectory.duration)
    scale = fastest_scale(trajectory, config, share)
    if scale is None:
        raise InputError(
            f"{table.source}: no timing keeps these waypoints within {share:.0%} of the vehicle's"
            " limits; raise trajectory.waypoint_share"
        )
    table.note(
        f"{len(positions)} waypoints with no times, flown in {scale * trajectory.duration:.2f} s at"
        f" {share:.0%} of the vehicle's limits (trajectory.waypoint_share)"
    )
    return _checked_for_swing(table, trajectory.slowed(scale))


def _balanced(steps: Array, knots: Array, headings: Array, config: Config) -> Array:
    """Move time from the easy segments to the hard ones, keeping near the first proportions."""
    share, first = config.trajectory.waypoint_share, steps
    best, least = steps, math.inf
    for _ in range(_ROUNDS):
        times = _times(steps)
        inside = (times[:-1, None] + steps[:, None] * _SAMPLES).ravel()
        usage = demand_of(_through(times, knots, headings), inside, config).usage
        loads = np.clip(usage.reshape(len(steps), -1).max(axis=1) / share, 0.05, 20)
        if (total := times[-1] * math.sqrt(loads.max())) < least and 0.5 < loads.max() < 2:
            best, least = steps, total
        steps = steps * loads**0.15 * loads.max() ** 0.15
        # Very uneven times would swing the curve far from the straight lines.
        middle = first * np.median(steps / first)
        steps = np.clip(steps, middle / 1.4, middle * 1.4)
    return best


def _times(steps: Array) -> Array:
    return np.concatenate([[0], np.cumsum(steps)])


def _through(times: Array, knots: Array, headings: Array) -> Trajectory:
    turns = resting_at_ends(headings[:, None], 3)
    _stop_at_pauses(turns)
    return Trajectory(smoothest_curve(times, knots), smoothest_curve(times, turns))


def _stop_at_pauses(knots: Array) -> None:
    """Stay still between two equal points, where the smoothest curve would swing out and back."""
    same = np.flatnonzero(np.linalg.norm(np.diff(knots[:, 0], axis=0), axis=1) < _SAME)
    for rows in (same, same + 1):
        knots[rows] = np.nan_to_num(knots[rows])


def _explains(rates: Array, values: Array, times: Array) -> bool:
    """Whether the rates roughly add up to the changes of the values."""
    changes = np.diff(values, axis=0)
    summed = (rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None]
    scale = np.linalg.norm(changes) + np.linalg.norm(rates[1:] * np.diff(times)[:, None])
    return bool(np.linalg.norm(changes - summed) <= 0.6 * scale + 1e-9)


def _checked_for_swing(table: Table, trajectory: Trajectory) -> Trajectory:
    positions, (low, high) = table.positions(), trajectory.bounds()
    swing = max((positions.min(axis=0) - low).max(), (high - positions.max(axis=0)).max())
    if swing > _SWING * max(np.ptp(positions, axis=0).max(), 0.1):
        table.note(f"the curve swings {swing:.1f} m beyond the waypoints; add some between")
    return trajectory
