"""The sequential test: Page's cumulative sum of log-likelihood ratios (CUSUM)."""

import math

import numpy as np

from agile_control.core.messages import Array

# While residuals are unit normal, a sum passes `threshold` no more often than this (Lorden).
FALSE_ALARM_TIME = 1000 * 3600.0  # s
FAULT_SIGMAS = 5.0  # the spread of a fault's residuals, for which the test is quickest
FEWEST_STEPS = 3  # so many cannot pass a threshold, however wild: one bad pose is in three spans


def threshold(correlation_time: float) -> float:
    """The sum that shows a fault, if residuals are independent once they are so far apart [s]."""
    return math.log(FALSE_ALARM_TIME / correlation_time)


def evidence(squares: Array, axes: int) -> Array:
    """The log-likelihood ratio of a fault, from squared lengths of residuals in sigmas."""
    return squares * (1 - FAULT_SIGMAS**-2) / 2 - axes * math.log(FAULT_SIGMAS)


class Cusum:
    """Some sums side by side. Each shows its alternative once it is above `limit`."""

    def __init__(self, count: int, limit: float) -> None:
        self.sums, self.limit = np.zeros(count), limit

    def add(self, ratios: Array) -> None:
        """Take log-likelihood ratios, each weighted by the share of it that is new."""
        step = self.limit / FEWEST_STEPS
        # The ceiling lets an alarm end soon after its cause.
        self.sums = np.minimum(np.fmax(self.sums + np.minimum(ratios, step), 0), self.limit + step)
