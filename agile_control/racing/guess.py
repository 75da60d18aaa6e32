"""A first guess: a gentle path through the middle of each gate, with detours where it stuck."""

import math
from collections.abc import Mapping

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.racing.course import Course
from agile_control.reference import Trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.track import away_from, gaps

_PLACES = 100  # of a roadmap
_ALONG = np.linspace(0, 1, 30)[:, None]  # where each of its edges is looked at


def first_guess(course: Course, detours: Mapping[int, int]) -> tuple[Trajectory, Array]:
    """The path, and its times at the gates [s]. `detours` has how often a leg has stuck."""
    track, points, headings = course.track, [np.array(course.track.start)], {}
    through = np.zeros(3)  # from the last gate's middle to where the vehicle is clear of it
    for leg, gate in enumerate([*course.gates, None]):
        point = np.array(gate.position if gate else track.finish or points[-1] + through)
        leaving = points[-1] + through
        through = 2 * course.radius * gate.axes[0] if gate and not gate.radius else np.zeros(3)
        if leg in detours:
            points += _detour(course, leaving, point - through, detours[leg])
        headings[len(points)] = through / (2 * course.radius)
        points.append(np.append(point[:2], max(point[2], course.radius)))
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    steps = np.sqrt(4 * lengths / min(course.acceleration / 2, GRAVITY))
    steps += 2 * Agility(course.config.vehicle).response_time
    knots, times = resting_at_ends(np.array(points), 3), np.cumsum([0, *steps])
    for index, heading in headings.items():
        if heading.any():
            knots[index, 1] = heading * max((lengths / steps)[index - 1 : index + 1].min(), 1.0)
    guess = Trajectory(smoothest_curve(times, knots), Piecewise.constant(0.0, times[-1]))
    needed = guess.path.derivatives(guess.times(0.05), 3)[:, 2]
    # It keeps well away from free fall, where the attitude that a path needs swings round.
    loads = np.linalg.norm(needed, axis=1) / course.acceleration, -needed[:, 2] / (0.7 * GRAVITY)
    slower = math.sqrt(max(np.max(loads), 0.5))
    return guess.slowed(slower), slower * times[list(headings)[:-1]]


def _detour(course: Course, start: Array, end: Array, attempt: int) -> list[Array]:
    """The shortest way through a roadmap of random places, each beside a rod.

    The solver cannot leave a gap that is too narrow, as between a pillar and a frame.
    """
    from scipy.sparse.csgraph import shortest_path

    random, line, reach = (
        np.random.default_rng(attempt),
        start + _ALONG * (end - start),
        3 * attempt,
    )
    near = np.flatnonzero(gaps(course.rods, line).min(axis=0) < reach)
    if not len(near):
        return []
    rods, keep = course.rods[near], course.keep[near]
    which = random.integers(len(near), size=_PLACES)
    places = random.choice(line, _PLACES) + random.normal(0, 1, (_PLACES, 3))
    on_axis = places - away_from(rods[which], places)
    way = np.cross(rods[which, 3:6] - rods[which, :3], random.normal(size=(_PLACES, 3)))
    way *= (1.5 * (keep + rods[:, 6])[which] / np.linalg.norm(way, axis=1))[:, None]
    places = np.vstack([start, end, course.inside(on_axis + way)])
    first, second = np.triu_indices(len(places), 1)
    edges = places[first, None] + _ALONG * (places[second] - places[first])[:, None]
    depths = np.maximum(keep - gaps(rods, edges.reshape(-1, 3)), 0).reshape(len(first), -1).max(1)
    costs = np.zeros((len(places), len(places)))
    lengths = np.linalg.norm(places[second] - places[first], axis=1)
    costs[first, second] = 0.5 + lengths + 100 * np.sqrt(depths)
    _, towards_end = shortest_path(costs, directed=False, indices=1, return_predecessors=True)
    route = [0]
    while route[-1] != 1:
        route.append(towards_end[route[-1]])
    return list(places[route])
