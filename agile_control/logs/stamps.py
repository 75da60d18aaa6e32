"""Matching messages by the board's stamps, which a faulty board may repeat or restart."""

from bisect import bisect_right
from collections import defaultdict

import numpy as np

from agile_control.core.messages import Array


class Finder:
    """Finds a stream's messages by stamp, going only forward. `row` is -1 before the first."""

    def __init__(self, stamps: Array) -> None:
        self._rows: dict[float, list[int]] = defaultdict(list)
        for row, stamp in enumerate(stamps.tolist()):
            self._rows[stamp].append(row)
        self.row = -1

    def advance(self, stamp: float, newest: int = -1) -> bool:
        """Go to the next row with this stamp or, if several follow, the last up to `newest`."""
        rows = self._rows.get(stamp, [])
        index = max(bisect_right(rows, self.row), bisect_right(rows, newest) - 1)
        if index == len(rows):
            return False
        self.row = rows[index]
        return True


def mended(stamps: Array, state_stamps: Array, state_times: Array) -> Array:
    """A stream's stamps on the estimator's clock, which never runs back."""
    offsets = state_times - state_stamps
    if not offsets.any():
        return stamps
    finder, rows = Finder(state_stamps), []
    for stamp in stamps.tolist():
        finder.advance(stamp)
        rows.append(max(finder.row, 0))
    return np.where(stamps == state_stamps[rows], state_times[rows], stamps + offsets[rows])
