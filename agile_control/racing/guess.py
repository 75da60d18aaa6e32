"""A first guess: a gentle path through the middle of each gate, with detours where it stuck."""

import math
from collections import Counter

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.racing.course import Course
from agile_control.reference import Trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.track import away_from, gaps

_CRUISE = 10.0  # m/s, the most that a leg averages: the air would not allow a long one more
_PLACES = 60  # of a roadmap
_ALONG = np.linspace(0, 1, 25)[:, None]  # where each of its edges is looked at


class Guesser:
    """Leg n leads from point n to the next. The points are the start, the gates and the finish."""

    def __init__(self, course: Course) -> None:
        self._course, track = course, course.track
        self.tries: Counter[int] = Counter()  # at a detour, for each leg
        self._detours: dict[int, Array] = {}
        headings = [gate.axes[0] * (not gate.radius) for gate in course.gates]
        self._headings = np.pad(headings, ((1, 1), (0, 0)))
        end = track.finish or course.gates[-1].position + 2 * course.radius * headings[-1]
        points = [track.start, *(gate.position for gate in course.gates), end]
        self._points = course.inside(np.array(points))

    def path(self) -> tuple[Trajectory, Array]:
        """The guess, and its times at the gates [s]."""
        course, legs = self._course, range(len(self._points))
        parts = [np.vstack([self._points[leg], *self._detours.get(leg, [])]) for leg in legs]
        points, firsts = np.vstack(parts), np.cumsum([0, *map(len, parts[:-1])])
        lengths = np.linalg.norm(np.diff(points, axis=0), axis=1) + 2 * course.radius
        steps = np.sqrt(4 * lengths / min(course.acceleration / 2, GRAVITY))
        steps += 2 * Agility(course.config.vehicle).response_time
        steps = np.maximum(steps, lengths / _CRUISE)
        knots, times = resting_at_ends(points, 3), np.cumsum([0, *steps])
        for at, heading in zip(firsts, self._headings, strict=True):
            if heading.any():
                knots[at, 1] = heading * max(min((lengths / steps)[at - 1 : at + 1]), 1.0)
        guess = Trajectory(smoothest_curve(times, knots), Piecewise.constant(0.0, times[-1]))
        needed = guess.path.derivatives(guess.times(0.05), 3)[:, 2]
        # It keeps well away from free fall, where the attitude that a path needs swings round.
        load = np.linalg.norm(needed, axis=1).max() / course.acceleration
        slower = math.sqrt(max(load, -needed[:, 2].min() / (0.7 * GRAVITY), 0.5))
        return guess.slowed(slower), slower * times[firsts[1:-1]]

    def reroute(self, legs: set[int]) -> None:
        """Find these another way: the solver cannot leave a gap that is too narrow."""
        self.tries.update(legs)
        clear = 2 * self._course.radius * self._headings
        for leg in legs:
            ends = self._points[leg] + clear[leg], self._points[leg + 1] - clear[leg + 1]
            self._detours[leg] = _detour(self._course, *ends, self.tries[leg])


def _detour(course: Course, start: Array, end: Array, attempt: int) -> Array:
    """The shortest way clear of rods and openings, on a roadmap of random places beside rods."""
    from scipy.sparse.csgraph import shortest_path

    random, line = np.random.default_rng(attempt), start + _ALONG * (end - start)
    near = np.flatnonzero(gaps(course.rods, line).min(axis=0) < 2 * attempt)
    if not len(near):
        return line[:0]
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
    there_and_back = places[np.r_[np.c_[first, second, first].ravel(), 0]]
    for gate in course.track.gates:
        is_near = math.dist(gate.position, start) < math.dist(start, end) + 2 * attempt
        if is_near and not gate.radius:
            depths += 0.1 * (gate.approach(there_and_back)[1].reshape(-1, 3)[:, :2] < 0).any(axis=1)
    costs = np.zeros((len(places), len(places)))
    lengths = np.linalg.norm(edges[:, -1] - edges[:, 0], axis=1)
    costs[first, second] = lengths + 0.5 + 100 * depths**0.5
    _, towards_end = shortest_path(costs, directed=False, indices=1, return_predecessors=True)
    route = [0]
    while route[-1] != 1:
        route.append(towards_end[route[-1]])
    return np.asarray(places[route])
