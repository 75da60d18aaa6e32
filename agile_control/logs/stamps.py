"""Matching messages by the board's stamps, which a faulty board may repeat or restart."""

import math
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array, standard


def comparable(stamps: Array) -> Array:
    """With infinity for NaN, which equals nothing, not even itself."""
    return np.where(np.isnan(stamps), np.inf, stamps)


def in_ros_time(stamps: Array) -> Array:
    """As a standard message holds them: to a nanosecond, and zero if it cannot."""
    return np.array([standard.join_stamp(*standard.split_stamp(one)) for one in stamps.tolist()])


def restored(rounded: Array, rows: NDArray[np.int64], exact: Array) -> Array:
    """Stamps from standard messages, with the `exact` ones of some `rows` where those fit."""
    inside = (rows >= 0) & (rows < len(rounded))
    rows, exact, stamps = rows[inside], exact[inside], rounded.copy()
    fits = exact != rounded[rows]
    fits[fits] = in_ros_time(exact[fits]) == rounded[rows[fits]]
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


def mended(stamps: Array, state_stamps: Array, state_times: Array) -> Array:
    """A stream's stamps on the estimator's clock, which never runs back."""
    offsets = state_times - state_stamps
    if not offsets.any():
        return stamps
    finder, rows = Finder(state_stamps), np.zeros(len(stamps), int)
    for index, stamp in enumerate(stamps):
        finder.advance(stamp)
        rows[index] = max(finder.row, 0)
    is_same = comparable(stamps) == comparable(state_stamps[rows])
    return np.where(is_same, state_times[rows], stamps + offsets[rows])
