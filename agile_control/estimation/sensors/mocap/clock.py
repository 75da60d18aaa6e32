"""Puts poses on the IMU's clock, whatever their stamps are."""

import math
from collections import deque

from agile_control.estimation.ekf import EARLIEST, LATEST, LIKELY_SIGMAS
from agile_control.estimation.inertial import OLDEST_OWN
from agile_control.estimation.sensors.mocap.frames import Frames

LEAST_STEP = 0.015  # s; a smaller step of the mocap's clock is left to the filter
STEP_POSES = 4  # for which a step must last, since a stray pose looks the same
AGE_SHARE = 0.02  # of each pose in the running means
INTERVALS = 32  # from which the jitter is taken
JITTER_OVER_SPREAD = 1.7  # more than for independent delays, since late poses hold up the next
LARGEST_JITTER = 0.01  # s
LEAST_INTERVAL = 0.0004  # s; poses stamped closer together were stamped on arrival, in a burst

Stamped = tuple[float, list[float]]


class PoseClock:
    """Sorts poses, drops repeats and finds the offset of their clock.

    Stamps on our own clock are kept. Others are shifted so that poses stay as old on arrival as
    they were before, or new if there was no before. The filter finds the delay that remains,
    and the clock's rate.
    """

    def __init__(self, period: float) -> None:
        self.variance = 0.0  # s^2, of the times given out
        self.offset = math.nan  # s, added to the stamps
        self.steps = 0  # times that the offset has been found anew
        self.unstamped = False  # whether a pose has had to be placed by its arrival
        self._period, self._frames = period, Frames()
        self.age = 0.0  # s, that the times given out usually have on arrival
        self.age_variance = period**2  # s^2, likewise
        self._least_age = math.inf
        self._last_time = self._last_arrival = -math.inf
        self._intervals: deque[float] = deque(maxlen=INTERVALS)
        self._count, self._usual_interval, self.jitter = 0, math.nan, 0.0
        self._suspects: list[float] = []

    def place(self, poses: list[Stamped], now: float) -> list[Stamped]:
        """The usable ones of the poses that arrived in this tick, with their times, in order."""
        if len(poses) > 1:
            if not 0 < abs(poses[-1][0]) < math.inf:
                del poses[:-1]
            poses.sort(key=lambda pose: pose[0])
        stamp = poses[-1][0]
        # Zero is a true stamp only for a first pose when the clock has just begun.
        if not 0 < abs(stamp) < math.inf and (now > OLDEST_OWN or self._last_time > -math.inf):
            return self._by_arrival(poses[-1][1], now)
        if math.isnan(self.offset):
            self._lock(stamp, now)
        lateness = now - stamp - self.offset - self.age
        if abs(lateness) > LEAST_STEP and self._stepped(poses, lateness, now):
            return []
        if self._suspects:
            self._suspects.clear()
        placed: list[Stamped] = []
        last, offset, count = self._last_time, self.offset, 0
        newest, captured = last, None
        for stamp, values in poses:
            time = stamp + offset
            if time > last and time > now - self.age - LATEST:
                if count and time - newest < LEAST_INTERVAL:
                    placed.pop()
                if self.jitter > LEAST_INTERVAL:
                    captured = self._frames.place(time, values[:3])
                placed.append((captured[0] if captured else time, values))
                newest, count = time, count + 1
        if placed:
            self._learn(newest, count, now)
        if captured:
            self.variance = captured[1]
        return placed

    @property
    def step_sigma(self) -> float:
        """By how much the offset may be wrong after a step [s]. The ticks' own scatter cancels."""
        return math.sqrt(max(self.age_variance - self._period**2, 0) / STEP_POSES)

    def least_age(self) -> float:
        """That on arrival [s] of the poses since the last call; infinite if there were none."""
        least, self._least_age = self._least_age, math.inf
        return least

    def _lock(self, stamp: float, now: float) -> None:
        own_clock = EARLIEST < now - stamp < OLDEST_OWN
        if own_clock and self._last_time == -math.inf:
            self.age = now - stamp
        agrees = own_clock and abs(now - stamp - self.age) < LEAST_STEP
        self.offset = 0.0 if agrees else now - stamp - self.age

    def _by_arrival(self, values: list[float], now: float) -> list[Stamped]:
        self._last_time, self._last_arrival, self.unstamped = now - self.age, now, True
        self._least_age = self.age
        # Arrival is known to a tick, and the network adds about as much.
        self.variance = self._period**2 / 4
        return [(self._last_time, values)]

    def _learn(self, time: float, count: int, now: float) -> None:
        """Follow the usual age, and take uneven intervals as the jitter of the stamps."""
        lateness = now - time - self.age
        self.age += AGE_SHARE * lateness
        # A change of the latency is no scatter.
        scatter = min(lateness**2, LIKELY_SIGMAS**2 * self.age_variance)
        self.age_variance += AGE_SHARE * (scatter + self._period**2 / 4 - self.age_variance)
        self._least_age = min(self._least_age, now - time)
        if self._last_time > -math.inf:
            self._learn_jitter((time - self._last_time) / count)
        self._last_time, self._last_arrival = time, now

    def _learn_jitter(self, interval: float) -> None:
        """Medians, since a missing frame is no jitter. A pose out of step is doubted by itself."""
        self._intervals.append(interval)
        self._count += 1
        if self._count % INTERVALS == 0 or self._count < INTERVALS:
            intervals, middle = sorted(self._intervals), len(self._intervals) // 2
            self._usual_interval = usual = intervals[middle]
            spread = sorted([abs(other - usual) for other in intervals])[middle]
            self.jitter = min(JITTER_OVER_SPREAD * spread, LARGEST_JITTER)
        doubt = abs(interval - self._usual_interval) / 2
        doubt = min(doubt, LARGEST_JITTER / 2) if doubt > self.jitter else self.jitter
        self.variance = doubt * doubt

    def _stepped(self, poses: list[Stamped], lateness: float, now: float) -> bool:
        """Whether to drop poses of an unusual age, because their clock may have been set.

        A slow network makes poses late, but their stamps still follow on from each other.
        """
        leap = poses[0][0] + self.offset - self._last_time
        least = LEAST_STEP + 4 * math.sqrt(self.age_variance)
        follows = -LEAST_STEP < leap < now - self._last_arrival + least
        is_possible = -OLDEST_OWN - max(self.age, 0) < lateness < LATEST - self.age
        if follows and is_possible and not self._suspects:
            return False
        if self._suspects and abs(lateness - self._suspects[0]) > 2 * least:
            self._suspects.clear()
        self._suspects.append(lateness)
        if len(self._suspects) >= STEP_POSES and now - self._last_arrival > 2 * LEAST_STEP:
            offset = self.offset + sum(self._suspects) / len(self._suspects)
            self.offset = offset if abs(offset) > LEAST_STEP / 2 else 0.0
            self._suspects.clear()
            self.steps += 1
        return True
