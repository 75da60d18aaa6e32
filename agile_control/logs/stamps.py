"""Matching messages by the board's stamps, which a faulty board may repeat or restart."""

import math
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array
from agile_control.core.messages.standard import TIME_LIMIT


def comparable(stamps: Array) -> Array:
    """With infinity for NaN, which equals nothing, not even itself."""
    return np.where(np.isnan(stamps), np.inf, stamps)


def restored(rounded: Array, rows: NDArray[np.int64], exact: Array) -> Array:
    """Stamps that a ROS time rounded or could not hold, with the `exact` ones where those fit."""
    inside = (rows >= 0) & (rows < len(rounded))
    rows, exact, stamps = rows[inside], exact[inside], rounded.copy()
    held = np.where(abs(exact) < TIME_LIMIT - 1, exact, 0.0)
    fits = np.isclose(stamps[rows], held, rtol=1e-15, atol=1e-9)
    stamps[rows[fits]] = exact[fits]
    return stamps


class Finder:
    """Finds a stream's messages by stamp, going only forward. `row` is -1 before the first."""

    def __init__(self, stamps: Array) -> None:
        order = np.argsort(stamps := comparable(stamps), kind="stable")
        self._stamps, self._rows = stamps[order].data, order.data
        self.row = -1

    def advance(self, stamp: float, newest: int = -1) -> bool:
        """Go to the next row with this stamp or, if several follow, the last up to `newest`."""
        stamp, rows = math.inf if math.isnan(stamp) else float(stamp), self._rows
        first, end = bisect_left(self._stamps, stamp), bisect_right(self._stamps, stamp)
        index = max(
            bisect_right(rows, self.row, first, end), bisect_right(rows, newest, first, end) - 1
        )
        if index == end:
            return False
        self.row = rows[index]
        return True


def matching_rows(stamps: Array, wanted: Array) -> NDArray[np.int64]:
    """The row that has each of the wanted stamps, going only forward; else the row before."""
    finder, rows = Finder(stamps), np.empty(len(wanted), np.int64)
    for index, stamp in enumerate(wanted):
        finder.advance(stamp)
        rows[index] = finder.row
    return rows


def mended(stamps: Array, state_stamps: Array, state_times: Array) -> Array:
    """A stream's stamps on the estimator's clock, which never runs back."""
    if not (offsets := state_times - state_stamps).any():
        return stamps
    rows = matching_rows(state_stamps, stamps).clip(0)
    is_same = comparable(stamps) == comparable(state_stamps[rows])
    return np.where(is_same, state_times[rows], stamps + offsets[rows])
