"""Recognises a frozen pose."""

import math

from agile_control.core.messages import Array

LEAST_LIVE_STEP = 2e-6  # m; real motion capture is noisier than this
SURELY_MOVING = 1.0  # m/s
STANDSTILL = 10  # repeats that show a source without noise at rest


class FreezeDetector:
    """A pose that repeats to the last bit is frozen, unless its source had come to rest.

    Only a simulator's poses can rest: they have no noise.
    """

    def __init__(self, scale: float) -> None:
        self.last: list[float] = []
        self._before: list[float] = []
        self._earlier: list[float] = []
        self._least_step = LEAST_LIVE_STEP / scale
        self._repeats = 0
        self._noiseless = False

    def is_frozen(self, values: list[float], powered: bool, velocity: Array) -> bool:
        """Judge the next pose. At speed, a position that repeats is enough."""
        last, self.last = self.last, values
        if values[:3] != last[:3]:
            self._earlier, self._before, self._repeats = self._before, last, 0
            return False
        attitude_repeats = values[3:] in (last[3:], [-part for part in last[3:]])
        is_suspect = attitude_repeats or math.hypot(*velocity) > SURELY_MOVING
        return is_suspect and self._repeat_is_frozen(powered)

    def _repeat_is_frozen(self, powered: bool) -> bool:
        self._repeats += 1
        if self._earlier and (powered or not self._noiseless):
            path = [pose[:3] for pose in (self._earlier, self._before, self.last)]
            if min(map(math.dist, path, path[1:])) > self._least_step:
                return True
        if self._repeats >= STANDSTILL:
            self._noiseless |= not self._before
            self._earlier = self._before = []
        return False
