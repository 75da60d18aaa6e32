"""One message of a receding-horizon planner, as a function of time. Nothing is planned."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from agile_control.errors import InputError
from agile_control.nodes.transport.commands import Point


class Horizon:
    """Points whose times count from `start`, to be flown until `end` at the latest [s].

    They are joined by cubics if they have velocities, and by straight lines if not.
    """

    def __init__(self, points: Iterator[Point], start: float, end: float) -> None:
        self._segments, self._start, self._end = _segments(points), start, end
        self._segment: tuple[Point, Point] | None = None

    def at(self, now: float) -> Point | None:
        """The set-point at a time that never runs back; None once it is over.

        Raises `InputError` for a bad point, and is then over.
        """
        time = now - self._start
        while now <= self._end:
            if self._segment and time <= self._segment[1].time:
                return _between(*self._segment, time)
            if (segment := next(self._segments, None)) is None:
                break
            self._segment = segment
        return None


def _segments(points: Iterator[Point]) -> Iterator[tuple[Point, Point]]:
    for before, after in pairwise(points):
        if not after.time > before.time:
            raise InputError("in a stream of trajectories, time_from_start must rise at each point")
        yield before, after


def _between(before: Point, after: Point, time: float) -> Point:
    span = after.time - before.time
    # Planners often begin one step ahead. Further back than that, a cubic could go anywhere.
    elapsed = max(time - before.time, -span)
    share = max(elapsed / span, 0.0)
    slope = (after.position - before.position) / span
    velocity, square, cube = slope, np.zeros(3), np.zeros(3)
    if not np.isnan(before.velocity + after.velocity).any():
        velocity = before.velocity
        square = (3 * slope - 2 * velocity - after.velocity) / span
        cube = (velocity + after.velocity - 2 * slope) / span**2
    acceleration = (1 - share) * before.acceleration + share * after.acceleration
    if np.isnan(acceleration).any():
        acceleration = 2 * square + 6 * cube * elapsed
    heading = before.heading + share * math.remainder(after.heading - before.heading, math.tau)
    return Point(
        time,
        before.position + elapsed * (velocity + elapsed * (square + elapsed * cube)),
        (0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)),
        velocity + elapsed * (2 * square + 3 * cube * elapsed),
        acceleration,
    )
