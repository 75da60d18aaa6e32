"""Statistics of durations, in constant memory."""

from collections.abc import Callable

import numpy as np

_EDGES = 1e-6 * 1.02 ** np.arange(820)  # s, 2 % apart, from 1 us to 11 s


class Durations:
    """A histogram of durations [s], and how many of them were over a deadline.

    `add` only keeps a duration. The thread that reads the figures sorts them in, off the path.
    """

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._new: list[float] = []
        self.add: Callable[[float], None] = self._new.append
        self._counts = np.zeros(len(_EDGES), dtype=np.int64)
        self._longest, self._missed = 0.0, 0

    @property
    def missed(self) -> int:
        """How many were over the deadline."""
        self._sort_in()
        return self._missed

    def summary(self, name: str) -> dict[str, float]:
        """Median, 99th percentile and maximum in milliseconds; empty before the first sample."""
        self._sort_in()
        totals = self._counts.cumsum()
        if not totals[-1]:
            return {}
        median, p99 = _EDGES[totals.searchsorted(totals[-1] * np.array([0.5, 0.99]))].tolist()
        seconds = {"median": median, "p99": p99, "max": self._longest}
        return {
            f"{name}_{label}_ms": round(1e3 * min(value, self._longest), 4)
            for label, value in seconds.items()
        }

    def _sort_in(self) -> None:
        if count := len(self._new):
            new = np.array(self._new[:count])
            del self._new[:count]
            self._counts += np.bincount(_EDGES[:-1].searchsorted(new), minlength=len(_EDGES))
            self._missed += int(np.count_nonzero(new > self._deadline))
            self._longest = max(self._longest, float(new.max()))
