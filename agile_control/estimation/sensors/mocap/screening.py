"""Recognises a frozen pose, and rejected poses that deserve to be believed after all."""

import math
from typing import NamedTuple

from casadi import SX, acos, dot, fabs, fmin, vertcat

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Array
from agile_control.core.model.quaternion import between, multiply, on_numbers

LEAST_LIVE_STEP = 2e-6  # m; real motion capture is noisier than this
SURELY_MOVING = 1.0  # m/s
STANDSTILL = 10  # repeats that show a source without noise at rest
STEADY_TIME = 0.05  # s for which rejected poses must agree with each other
STEADY_POSES = 3
COASTING_SPEED_ERROR = 0.5  # m/s that the filter may have been wrong by without knowing
SMALL_JUMP = 0.25  # m; following one of these is safer than coasting
FASTEST_SPEED_ERROR = 30.0  # m/s
JITTER = 0.01  # s by which two poses may be further apart than their arrivals
TELLING_ANGLE = math.radians(20)  # between how true and misread poses would have turned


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


def could_drift(distance: float, coasted: float) -> bool:
    """Whether the estimate could be this far off [m] after some seconds without poses."""
    return distance < SMALL_JUMP + COASTING_SPEED_ERROR * coasted


class SteadyRun(NamedTuple):
    """Rejected positions that agree with each other."""

    began: float  # s
    distance: float  # m from the estimate, at the nearest
    speed: float  # m/s at which they move away from it


class RejectedPositions:
    """Follows positions that the gate rejects, so that it never locks good ones out."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config = config
        self._count, self._nearest = 0, math.inf
        self._first: tuple[float, Array]
        self._last: tuple[float, Array]

    def add(self, time: float, innovation: Array, last_accepted: float) -> SteadyRun | None:
        """Take one. Returns their run, once it is steady."""
        if not self._continues(time, innovation, last_accepted):
            self._first, self._count, self._nearest = (time, innovation.copy()), 0, math.inf
        self._last = time, innovation.copy()
        self._count += 1
        began, first = self._first
        if time - began < STEADY_TIME or self._count < STEADY_POSES:
            # Jitter of the stamps moves each pose along the path, so one is a poor measure.
            self._nearest = min(self._nearest, math.hypot(*innovation))
            return None
        return SteadyRun(began, self._nearest, math.dist(innovation, first) / (time - began))

    def _continues(self, time: float, innovation: Array, last_accepted: float) -> bool:
        if not self._count or self._first[0] <= last_accepted:
            return False
        then, previous = self._last
        allowed = self._config.position_gate + FASTEST_SPEED_ERROR * (time - then + JITTER)
        return time - then < 2 * STEADY_TIME and math.dist(innovation, previous) < allowed


class RejectedAttitudes:
    """Asks the gyro who is wrong while the gate rejects attitudes: the filter or the mocap.

    True poses turn as the gyro does. Poses of a body that is misread, as when its markers are
    swapped, turn about other axes.
    """

    def __init__(self) -> None:
        self.began = -math.inf  # s, since when the poses have not contradicted the gyro
        self._first: tuple[Array, Array, Array]

    def are_true(
        self, now: float, last_accepted: float, seen: Array, believed: Array, gyro: Array
    ) -> bool:
        """Add the attitude by the mocap, the filter and the gyro alone. False while in doubt."""
        if self.began > last_accepted:
            telling, mismatch = _compare_turns(*self._first, seen, gyro).tolist()
            if mismatch < max(telling, TELLING_ANGLE) / 3:
                return telling > TELLING_ANGLE
        self.began, self._first = now, (seen, gyro, believed.copy())
        return False


def _turns(first_seen: SX, first_gyro: SX, first_believed: SX, seen: SX, gyro: SX) -> SX:
    """How far from the gyro's turn misread poses would have turned, and these have [rad]."""
    felt, misreading = between(first_gyro, gyro), between(first_believed, first_seen)
    turns = between(misreading, multiply(felt, misreading)), between(first_seen, seen)
    return vertcat(*(2 * acos(fmin(fabs(dot(felt, turn)), 1)) for turn in turns))


_compare_turns = on_numbers(_turns, 4, 4, 4, 4, 4)
