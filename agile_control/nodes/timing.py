"""Statistics of durations, in constant memory."""

from bisect import bisect_left
from itertools import accumulate

_EDGES = [1e-6 * 1.02**step for step in range(820)]  # s, 2 % apart, from 1 us to 11 s


class Durations:
    """A histogram of durations [s], and how many of them were over a deadline."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._counts = [0] * len(_EDGES)
        self.longest = 0.0
        self.missed = 0

    def add(self, duration: float) -> None:
        """Count one duration [s]."""
        self._counts[bisect_left(_EDGES, duration, hi=len(_EDGES) - 1)] += 1
        if duration > self._deadline:
            self.missed += 1
        if duration > self.longest:
            self.longest = duration

    def summary(self, name: str) -> dict[str, float]:
        """Median, 99th percentile and maximum in milliseconds; empty before the first sample."""
        totals = list(accumulate(self._counts))
        if not totals[-1]:
            return {}
        seconds = {
            label: min(_EDGES[bisect_left(totals, share * totals[-1])], self.longest)
            for label, share in (("median", 0.5), ("p99", 0.99))
        } | {"max": self.longest}
        return {f"{name}_{label}_ms": round(1e3 * value, 4) for label, value in seconds.items()}
