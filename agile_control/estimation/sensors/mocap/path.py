"""Tells when the vehicle was at a position, so that poses which turn late are known for ours."""

import math
from collections import deque

import numpy as np

from agile_control.core.messages import Array

OFF_PATH = 0.2  # of a position's distance from where it was expected
CHORD = 0.02  # m by which a tight turn leaves the straight line between two points


class Path:
    """The positions that were estimated in the last `span` seconds."""

    def __init__(self, span: float) -> None:
        self._points: deque[list[float]] = deque()
        self._span = span

    def add(self, time: float, position: Array) -> None:
        """Take the next."""
        self._points.append([time, *position.tolist()])
        while self._points[0][0] < time - self._span:
            self._points.popleft()

    def time_at(self, position: Array, distance: float) -> float:
        """When it passed a position that is `distance` [m] from the expected one; NaN if never."""
        if len(self._points) < 2:
            return math.nan
        points = np.array(self._points)
        steps, ways = np.diff(points, axis=0), position - points[:-1, 1:]
        shares = (ways * steps[:, 1:]).sum(axis=1) / ((steps[:, 1:] ** 2).sum(axis=1) + 1e-12)
        shares = shares.clip(0, 1)
        misses = np.linalg.norm(ways - shares[:, None] * steps[:, 1:], axis=1)
        at = misses.argmin()
        # The oldest point moves on, so a body that is parked behind it would seem steadily late.
        is_on_path = misses[at] < OFF_PATH * distance + CHORD and at + shares[at] > 0
        return float(points[at, 0] + shares[at] * steps[at, 0]) if is_on_path else math.nan
