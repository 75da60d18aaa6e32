"""Finds out whether distrusted poses are the vehicle's own, only late, and makes use of them."""

import math
from collections import deque

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.model import quaternion
from agile_control.estimation.filters.blind_aid import BlindAid
from agile_control.estimation.layouts import MOTION

PATH_LOOKS, FEWEST_POSES, MOST_POSES = 48, 8, 12  # at about 20 a second
LATENESSES = np.arange(0, 1.5, 0.01)  # s
LEAST_LATE = 0.05  # s; poses that are on time are for the cross-check to judge
STALE = 0.25  # s
TELLING = 0.15  # m and rad, RMS; less motion than this fits any lateness
UNEXPLAINED = 0.1  # of that motion's variance
OFFSET_WEIGHT = 0.02  # the dead reckoning has drifted, so a steady difference counts for little
WRONG_TILT = 0.3  # rad
POSE_SIGMA = 0.03  # m
FITTED_SIGMA, DIAGNOSED_SIGMA = 0.02, 0.06  # s, of the lateness

_thrust_axis = quaternion.on_numbers(quaternion.body_z, 4)  # of each column


class LatePoses:
    """Matches the poses to the dead-reckoned path of a moment ago, in position and tilt."""

    def __init__(self) -> None:
        self._path: deque[tuple[float, Array]] = deque(maxlen=PATH_LOOKS)
        self._poses: deque[list[float]] = deque(maxlen=MOST_POSES)
        self._lateness, self._is_fitted = 0.0, False
        self._doubts = 0  # poses in a row that have not fitted it

    @property
    def lateness(self) -> float:
        """The newest pose's true age [s]: 0 if no lateness fits, NaN if the poses are too few."""
        if self._lateness and self._poses:
            return self._lateness + max(self._path[-1][0] - self._poses[-1][0], 0.0)
        return 0.0 if len(self._poses) >= FEWEST_POSES else math.nan

    def remember(self, time: float, estimate: Array) -> None:
        """Take the estimate without its aid. Call this at each look, blind or not."""
        self._path.append((time, estimate[: MOTION.size].copy()))

    def forget_poses(self, lateness: float = 0.0) -> None:
        """A new spell without poses has begun. A diagnosed `lateness` [s] serves until one fits.

        A vehicle that only hovers or sinks may never move enough for that.
        """
        self._poses.clear()
        if lateness:
            self._path.clear()  # so far it has followed those poses
        self._lateness, self._is_fitted, self._doubts = lateness, False, 0

    def offer(self, time: float, position: Array, attitude: Array, aid: BlindAid) -> None:
        """Pass the newest pose to the `aid`, if those before it have followed the path."""
        # The last pose before a gap may have been on time, and would spoil the fit.
        is_stale = time < self._path[-1][0] - STALE
        if is_stale or time <= (self._poses[-1][0] if self._poses else self._path[0][0]):
            return
        self._poses.append([time, *position, *_thrust_axis(attitude)])
        poses = np.array(self._poses)
        may_fit = not self._is_fitted and len(poses) >= FEWEST_POSES
        if may_fit and (lateness := self._best_fit(poses)) > LEAST_LATE:
            self._lateness, self._is_fitted = lateness, True
        then, spread = time - self._lateness, FITTED_SIGMA if self._is_fitted else DIAGNOSED_SIGMA
        if not self._lateness or then < self._path[0][0]:
            return
        before, reckoned, after = self._at(then + spread * np.array([-1, 0, 1]))
        miss, sigma = poses[-1, 1:] - reckoned, np.linalg.norm(after[:3] - before[:3]) / 2
        fits = np.linalg.norm(miss[3:]) < WRONG_TILT and aid.observe(
            "position", miss[:3], POSE_SIGMA + float(sigma), self._path[-1][0] - then
        )
        self._doubts = 0 if fits else self._doubts + 1
        if self._doubts >= FEWEST_POSES:
            self.forget_poses()

    def _best_fit(self, poses: Array) -> float:
        """The lateness [s] that explains the poses' motion; 0 if none does."""
        motion = poses[:, 1:].var(axis=0).sum()
        if motion < TELLING**2:
            return 0.0
        misses = poses[:, 1:] - self._at(poses[:, 0] - LATENESSES[:, None])
        costs = (misses.var(axis=1) + OFFSET_WEIGHT * misses.mean(axis=1) ** 2).sum(axis=1)
        return float(LATENESSES[costs.argmin()]) if costs.min() < UNEXPLAINED * motion else 0.0

    def _at(self, times: Array) -> Array:
        """The position and the thrust axis at these times, along a new last axis."""
        known, motions = map(np.array, zip(*self._path, strict=True))
        axes = _thrust_axis(motions[:, MOTION.attitude].T).reshape(3, -1)
        columns = *motions[:, MOTION.position].T, *axes
        return np.stack([np.interp(times, known, column) for column in columns], axis=-1)
