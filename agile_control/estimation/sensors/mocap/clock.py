"""Puts poses on the IMU's clock, whatever their stamps are."""

import math
from collections import deque

from agile_control.estimation.sensors.mocap.frames import Frames

EARLIEST, LATEST = -0.03, 0.22  # s; the ages that a pose stamped by our own clock can have
LEAST_STEP = 0.015  # s; a smaller step of the mocap's clock is left to the filter
STEP_EVIDENCE = 0.03  # s for which a step must last, since one stray pose looks the same
AGE_SHARE = 0.02  # of each pose in the running means
DRIFT_SHARE = 0.0002  # the same for following another computer's clock
INTERVALS = 32  # from which the jitter is taken
JITTER_OVER_SPREAD = 1.7  # more than for independent delays, since late poses hold up the next
LARGEST_JITTER = 0.01  # s
LEAST_INTERVAL = 0.0004  # s; poses stamped closer together were stamped on arrival, in a burst

Stamped = tuple[float, list[float]]


class PoseClock:
    """Sorts poses, drops repeats and finds the offset of their clock.

    Stamps on our own clock are kept. Others are shifted so that poses stay as old on arrival as
    they were before, or new if there was no before. The filter finds the delay that remains.
    """

    def __init__(self, period: float) -> None:
        self.variance = 0.0  # s^2, of the times given out
        self.offset = math.nan  # s, added to the stamps
        self.steps = 0  # times that the offset has been found anew
        self.unstamped = False  # whether a pose has had to be placed by its arrival
        self._period, self._frames = period, Frames()
        self._age = 0.0
        self._last_time = self._last_arrival = -math.inf
        self._intervals: deque[float] = deque(maxlen=INTERVALS)
        self._count, self._usual_interval, self.jitter = 0, math.nan, 0.0
        self._suspects: list[tuple[float, float]] = []

    def place(self, poses: list[Stamped], now: float) -> list[Stamped]:
        """The usable ones of the poses that arrived in this tick, with their times, in order."""
        if len(poses) > 1:
            if not 0 < abs(poses[-1][0]) < math.inf:
                del poses[:-1]
            poses.sort(key=lambda pose: pose[0])
        stamp = poses[-1][0]
        # Zero is a true stamp only for a first pose when the clock has just begun.
        if not 0 < abs(stamp) < math.inf and (now > LATEST or self._last_time > -math.inf):
            return self._by_arrival(poses[-1][1], now)
        if self.offset != self.offset:
            self._lock(stamp, now)
        lateness = now - stamp - self.offset - self._age
        if not -LEAST_STEP < lateness < LEAST_STEP and self._stepped(poses, lateness, now):
            return []
        if self._suspects:
            self._suspects.clear()
        placed: list[Stamped] = []
        last, offset, count = self._last_time, self.offset, 0
        newest, captured = last, None
        for stamp, values in poses:
            time = stamp + offset
            if time > last and time > now - LATEST:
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

    def _lock(self, stamp: float, now: float) -> None:
        own_clock = EARLIEST < now - stamp < LATEST
        if own_clock and self._last_time == -math.inf:
            self._age = now - stamp
        agrees = own_clock and abs(now - stamp - self._age) < LEAST_STEP
        self.offset = 0.0 if agrees else now - stamp - self._age

    def _by_arrival(self, values: list[float], now: float) -> list[Stamped]:
        self._last_time, self._last_arrival, self.unstamped = now - self._age, now, True
        # Arrival is known to a tick, and the network adds about as much.
        self.variance = self._period**2 / 4
        return [(self._last_time, values)]

    def _learn(self, time: float, count: int, now: float) -> None:
        """Follow the usual age, and take uneven intervals as the jitter of the stamps."""
        lateness = now - time - self._age
        if self.offset:
            self.offset += DRIFT_SHARE * lateness
        else:
            self._age += AGE_SHARE * lateness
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
        follows = -LEAST_STEP < leap < now - self._last_arrival + LEAST_STEP
        if follows and not self._suspects and EARLIEST < lateness + self._age < LATEST:
            return False
        if self._suspects and abs(lateness - self._suspects[0][1]) > 2 * LEAST_STEP:
            self._suspects.clear()
        self._suspects.append((now, lateness))
        if now - self._suspects[0][0] >= STEP_EVIDENCE:
            offset = self.offset + sum(late for _, late in self._suspects) / len(self._suspects)
            self.offset = offset if abs(offset) > LEAST_STEP / 2 else 0.0
            self._suspects.clear()
            self.steps += 1
        return True
