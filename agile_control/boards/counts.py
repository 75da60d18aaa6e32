"""IMU readings that come as 16-bit counts, and wrap when the sensor saturates."""

import math
from collections.abc import Sequence

STANDARD_GRAVITY = 9.80665  # m/s^2, the g of the sensors' data sheets
RAIL = 1 << 15  # counts
_NEAR_RAIL = RAIL - 2048  # leaves room for any trim
_LEAST_WRAPPED = 18_000  # what is left of two saturated axes, on a board turned by 45 degrees


class Counts:
    """A trim or a filter pushes a saturated reading past 16 bits, which turns its sign.

    The reading before tells the true sign.
    """

    def __init__(self, scales: Sequence[float]) -> None:
        self._scales = scales
        self._last = [0.0] * len(scales)

    def readings(self, counts: Sequence[int]) -> list[float]:
        """The next sample, scaled. NaN where an axis hit a rail and nothing tells which."""
        readings = []
        for axis, count in enumerate(counts):
            value = count if abs(count) < _LEAST_WRAPPED else _unwrapped(count, self._last[axis])
            if not math.isnan(value):
                self._last[axis] = value
            readings.append(value * self._scales[axis])
        return readings


def _unwrapped(count: int, last: float) -> float:
    other = count - 2 * RAIL if count > 0 else count + 2 * RAIL
    if abs(count) < _NEAR_RAIL:
        return other if abs(other - last) < RAIL / 2 else count
    if abs(last) < RAIL / 4:
        return math.nan
    return other if other * last > 0 else count
