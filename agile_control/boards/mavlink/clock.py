"""From an autopilot's clock to the caller's, by MAVLink's TIMESYNC."""

import math
from collections import deque

_WINDOW = 20  # exchanges, of which the quickest is believed
_FIRST_FEW = 8
_MOST_SLEW = 1e-3  # ten times a poor crystal's error
_LONGEST_TRIP = 0.4  # s
_MOST_AHEAD = 0.25  # s; more than the error that such a trip can leave


class BoardClock:
    """Gives stamps that never run back. Without `host_time` they stay on the board's clock."""

    def __init__(self, host_time: bool) -> None:
        self._host_time = host_time
        self._exchanges: deque[tuple[float, float]] = deque(maxlen=_WINDOW)  # trip and offset, s
        self._offset = self._target = math.nan  # s from the board's clock to the stamps
        self._nanoseconds = -1
        self.last = -math.inf  # s on the board's clock, of the newest sample

    @property
    def is_set(self) -> bool:
        """Whether enough exchanges have been completed to trust the quickest."""
        return len(self._exchanges) >= _FIRST_FEW

    def exchange(self, asked: float, board_time: float, now: float) -> float:
        """Take an answer to a request sent at `asked`. Returns the round trip [s], or NaN."""
        if not 0 <= (trip := now - asked) < _LONGEST_TRIP:
            return math.nan
        self._exchanges.append((trip, (asked + now) / 2 - board_time))
        self._target = min(self._exchanges)[1]
        return trip

    def is_plausible(self, board_time: float, now: float) -> bool:
        """Whether a sample of this time [s] could come now: after the last, and not from ahead."""
        return self.last <= board_time and not board_time + self._target > now + _MOST_AHEAD

    def restart(self) -> None:
        """The board's clock has begun again."""
        self._exchanges.clear()
        self._offset, self._target, self.last = math.nan, math.nan, -math.inf

    def stamp(self, board_time: float, age: float) -> int:
        """The stamp [ns] of a sample, whose time [s] must be after the `last`.

        Its readings are older than that time by `age` [s].
        """
        if math.isnan(self._offset):
            behind = max(self._nanoseconds / 1e9 - board_time, 0.0)
            self._offset = self._target if self._host_time else behind
        elif self._host_time:
            most = _MOST_SLEW * (board_time - self.last)
            self._offset += min(max(self._target - self._offset, -most), most)
        self.last = board_time
        microseconds = round((board_time + self._offset - age) * 1e6)
        self._nanoseconds = max(1000 * microseconds, self._nanoseconds + 1000)
        return self._nanoseconds
