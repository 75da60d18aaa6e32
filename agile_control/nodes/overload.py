"""Keeps samples from piling up at the port of a computer that cannot answer them all."""

import math
from typing import TypeVar

Sample = TypeVar("Sample")

OVERLOADED = "the computer is too slow to answer every sample: lower sample_rate, or free a core"
_FULL = 0.9  # of a sample period
_DRAINING = 0.6  # of the time that a backlog spans, in which it is to be worked off
_SHARE = 0.1  # of each sample in the running mean
_MOST = 4.0  # periods that a sample counts for, so that one stall is no overload
_WARNING_TIME = 1.0  # s


class Overload:
    """A gap of a few samples does no harm. A backlog grows until the board's watchdog trips.

    Nothing is dropped while the samples are answered faster than they come, even in bursts.
    """

    def __init__(self, period: float) -> None:
        self._period = period
        self._load = 0.0  # periods that a sample takes
        self._dropped = -math.inf

    def note(self, seconds: float) -> None:
        """Take how long one sample took."""
        load = seconds / self._period
        self._load += _SHARE * ((load if load < _MOST else _MOST) - self._load)

    def thinned(self, samples: list[Sample], now: float) -> list[Sample]:
        """As many of them as there is time for: the newest, and others evenly spaced."""
        if self._load <= _FULL or len(samples) < 2:
            return samples
        self._dropped, stride = now, math.ceil(self._load / _DRAINING)
        return samples[(len(samples) - 1) % stride :: stride]

    def problem(self, now: float) -> str:
        """Words, if samples have lately been dropped."""
        return OVERLOADED if now - self._dropped < _WARNING_TIME else ""
