"""Keeps the last seconds of poses and IMU samples, and gives the residuals of their newest span."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults.residuals import FAULT, KNOT, POSE, residuals_function
from agile_control.estimation.layouts import SAMPLE, SMOOTHED
from agile_control.estimation.sensors.imu.front_end import Checked
from agile_control.estimation.sensors.imu.vibration import LEVELS, aliasing

STRIDE = 0.14  # s, the least between the three poses of a span
LONGEST_SPAN = 0.8  # s
KEPT = 50  # looks: a span, and the longest lateness
LATENCY_ERROR = 0.007, 0.02  # s, the least and the most that is allowed for; more is "late"
OFFSET_TIME = 5.0  # s over which a steady difference of force is averaged
STILL = 0.15  # m/s and rad/s
_SHARED = "poses", "spread", "offset", "doubt", "standing", "has_moved"


class Sighting(NamedTuple):
    """The body's pose by the mocap and the keys alone, and how far the filter trusts it."""

    time: float  # s, the stamp on the IMU's clock
    latency: float  # s from the capture to that
    position: Array
    attitude: Array
    position_sigma: float  # m, on each axis
    attitude_sigma: float  # rad
    time_sigma: float  # s, the stamps' jitter
    latency_sigma: float


class Spans:
    """Give it each look's sample. If `load` makes a span of a pose, ask for `squares`.

    `faults` are rows of `FAULT`, of which the first is health.
    """

    def __init__(self, config: Config, faults: Array) -> None:
        self.is_standing = self.is_turning = False
        self.has_moved = False  # the poses, since the vehicle stood
        self._config, self._lateness = config, faults[:, [FAULT.lateness]]
        self._sound = Kernel(residuals_function(), fault=faults[0].copy())
        shared = {name: self._sound[name] for name in _SHARED}
        times, knots = np.zeros((len(faults), 3)), np.zeros((len(faults), 6 * KNOT.size))
        self._faulty = Kernel(
            residuals_function(), len(faults), fault=faults, times=times, knots=knots, **shared
        )
        self.poses: deque[Array] = deque(maxlen=KEPT)
        self._knots = np.zeros((KEPT, KNOT.size))
        self._knots[:, SAMPLE.time] = self._stirred = -math.inf
        self._agreed = 0.0  # independent spans

    def add(self, checked: Checked, powered: bool) -> None:
        """Take the newest IMU sample."""
        knots, smoothed, now = self._knots, checked.smoothed, checked.time
        if not (elapsed := now - knots[-1, SAMPLE.time]) > 0:
            return
        self.is_turning = math.hypot(*checked.body_rate.tolist()) > STILL
        if powered or self.is_turning:
            self._stirred = now
        self.is_standing = now - self._stirred > 2 * STRIDE
        load = checked.sample[SAMPLE.expected].item(2) / GRAVITY
        shaken = checked.levels[LEVELS.accel_vibration]
        shaken *= aliasing(checked.rotor_speeds, load, self._config)
        knots[:-1], knot = knots[1:], knots[-1]
        knot[KNOT.sample], knot[KNOT.has_thrust] = checked.sample, smoothed[SMOOTHED.has_thrust]
        knot[KNOT.aliasing] = max(shaken, math.exp(-elapsed / (2 * STRIDE)) * knot[KNOT.aliasing])
        # The filter would take a wrong frame, scale or body for a bias.
        knot[KNOT.bias] = smoothed[SMOOTHED.accel] - checked.specific_force

    def load(self, sighting: Sighting, upset: float) -> float:
        """The share that is new of the span that ends at this pose; 0 if there is no span.

        None reaches back to `upset` [s], when the IMU's readings were guessed.
        """
        poses, kernel, time = self.poses, self._sound, sighting.time
        if not (interval := time - poses[-1][POSE.time] if poses else STRIDE) > 0:
            return 0.0
        poses.append(np.concatenate(((time,), sighting.position, sighting.attitude)))
        span = [poses[-1]]
        for pose in reversed(poses):
            if pose[POSE.time] <= span[0][POSE.time] - STRIDE:
                span.insert(0, pose)
                if len(span) == 3:
                    break
        began = span[0][POSE.time]
        if len(span) < 3 or time - began > LONGEST_SPAN or upset > began - sighting.latency:
            return 0.0
        np.concatenate(span, out=kernel["poses"])
        latency_sigma = min(max(sighting.latency_sigma, LATENCY_ERROR[0]), LATENCY_ERROR[1])
        kernel["spread"][:] = *sighting[-4:-1], latency_sigma
        speed = math.dist(span[0][POSE.position], sighting.position) / (time - began)
        self.has_moved = not self.is_standing and (self.has_moved or speed > STILL)
        kernel["standing"][0], kernel["has_moved"][0] = self.is_standing, self.has_moved
        kernel["doubt"][0] = 1.0 if self.is_standing else 1 / (1 + self._agreed) ** 2
        return min(interval / STRIDE, 1.0)

    def squares(self, latency: float) -> Array:
        """Of the turn's and the acceleration's residuals, if the sensors are sound."""
        self._run(self._sound, latency)
        return self._sound["squares"]

    def agree(self, weight: float) -> float:
        """Learn from a span that showed no fault. Returns when it began [s]."""
        self._agreed += weight
        share = weight / min(self._agreed, OFFSET_TIME / STRIDE)
        self._sound["offset"][:] += share * self._sound["surplus"]
        return float(self._sound["times"][0])

    def costs(self, latency: float) -> Array:
        """The negative log-likelihood of each fault, less that of the last `squares`."""
        sound, faulty = self._sound, self._faulty
        self._run(faulty, latency + self._lateness)
        # However late the poses are, the rotors' vote on the IMU is that of the present.
        votes = np.where(self._lateness, 0.0, faulty["vote"] - sound["vote"])
        return np.nan_to_num(faulty["cost"] - sound["cost"] + votes)[:, 0]

    def _run(self, kernel: Kernel, latencies: Array | float) -> None:
        times, known = kernel["times"], self._knots[:, SAMPLE.time]
        times[:] = kernel["poses"][POSE.time :: POSE.size] - latencies
        second = known.searchsorted(-math.inf, "right") + 1
        after = np.maximum(np.searchsorted(known[:-1], times), second)
        rows = np.add.outer(after, (-1, 0))
        self._knots.take(rows, 0, kernel["knots"].reshape(*rows.shape, -1), "clip")
        kernel.run()
