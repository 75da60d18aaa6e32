"""From the IMU samples that an autopilot gives to the stack's even ticks."""

import math

_LONGEST_GAP = 0.0125  # s; nothing is made up for a longer one
_SLOWEST = 1 / 190  # s between samples; slower ones alias the rotors' vibration in hover
_SHARE = 0.02  # of each gap in the running mean


class EvenSamples:
    """Interpolates, since the filters and the controllers are built for one `period` [s]."""

    def __init__(self, period: float) -> None:
        self._mean_gap = self._period = period  # s
        self._stamp, self._readings = -math.inf, list[float]()  # of the last sample
        self._due = 0  # ns

    @property
    def is_too_slow(self) -> bool:
        """Whether the board gives too few samples to fly on."""
        return self._mean_gap > max(_SLOWEST, 1.3 * self._period)

    def add(self, stamp: int, readings: list[float], asked: float) -> list[tuple[int, list[float]]]:
        """The ticks up to this sample. Stamps are in ns, and the period `asked` for in s."""
        last, before, step = self._stamp, self._readings, round(self._period * 1e9)
        self._stamp, self._readings = stamp, readings
        gap = (stamp - last) / 1e9
        self._mean_gap += _SHARE * (min(gap, 2 * _LONGEST_GAP) - self._mean_gap)
        is_in_step = math.isclose(asked, self._period) and self._mean_gap < 1.1 * self._period
        if is_in_step or gap > _LONGEST_GAP:
            self._due = stamp + step
            return [(stamp, readings)]
        ticks = []
        while self._due <= stamp:
            share = (self._due - last) / (stamp - last)
            ticks.append(
                (self._due, [a + share * (b - a) for a, b in zip(before, readings, strict=True)])
            )
            self._due += step
        return ticks
