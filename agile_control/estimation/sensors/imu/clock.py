"""Turns the board's stamps into a time that never runs back."""

import math

LONGEST_GAP = 1.0  # s; a longer step of the stamps is a change of clock
LONGEST_REPEAT = 0.1  # s; so is a longer step back
REPEATING = "IMU stamps repeat: counting samples instead"
JUMPED = "the IMU's clock jumped or wrapped: carrying on from the last sample"


class ImuClock:
    """Follows the stamps, and counts samples wherever they repeat, jump or wrap."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._time = self._stamp = math.nan
        self._offset = 0.0

    def follow(self, stamp: float) -> float | None:
        """The time [s] of a sample, or None if its stamp does not follow the last: see `mend`."""
        time = stamp + self._offset
        if 0 < time - self._time < LONGEST_GAP:
            self._time, self._stamp = time, stamp
            return time
        return None

    def mend(self, stamp: float, same_readings: bool) -> tuple[float, str]:
        """The time of such a sample, and what was wrong with its stamp."""
        last, fault = self._time, ""
        if math.isnan(last):
            time = stamp if math.isfinite(stamp) else 0.0
        elif stamp == self._stamp or not math.isfinite(stamp):
            time, fault = last if same_readings else _to_nanosecond(last + self._period), REPEATING
        elif -LONGEST_REPEAT < stamp + self._offset - last <= 0:
            # Half steps let the stamps catch up.
            time = _to_nanosecond(last + self._period / 2)
        else:
            time, fault = _to_nanosecond(last + self._period), JUMPED
            self._offset = time - stamp
        self._time, self._stamp = time, stamp
        return time, fault


def _to_nanosecond(time: float) -> float:
    return round(time * 1e9) / 1e9
