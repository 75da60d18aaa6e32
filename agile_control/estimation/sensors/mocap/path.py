"""Tells when the vehicle was at a position, so that poses which turn late are known for ours."""

import math
from collections import deque

import numpy as np

from agile_control.core.messages import Array

OFF_PATH = 0.2  # of a position's distance from where it was expected


class Path:
    """The newest of the positions that were estimated."""

    def __init__(self, length: int) -> None:
        self._points: deque[list[float]] = deque(maxlen=length)

    def add(self, time: float, position: Array) -> None:
        """Take the next."""
        self._points.append([time, *position.tolist()])

    def time_at(self, position: Array, distance: float) -> float:
        """When it passed a position that is `distance` [m] from the expected one; NaN if never."""
        if len(self._points) < 2:
            return math.nan
        points = np.array(self._points)
        steps, ways = np.diff(points, axis=0), position - points[:-1, 1:]
        shares = (ways * steps[:, 1:]).sum(axis=1) / ((steps[:, 1:] ** 2).sum(axis=1) + 1e-12)
        # The last step goes on to the present.
        shares[:-1] = shares[:-1].clip(0, 1)
        shares[-1] = min(max(shares[-1], 0), 2)
        misses = np.linalg.norm(ways - shares[:, None] * steps[:, 1:], axis=1)
        at = misses.argmin()
        is_on_path = misses[at] < OFF_PATH * distance
        return float(points[at, 0] + shares[at] * steps[at, 0]) if is_on_path else math.nan
