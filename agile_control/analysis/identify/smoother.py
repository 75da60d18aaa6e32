"""The IMU's motion over a whole log, and with it how the markers sit and how late they are.

The IMU is integrated, and a correction that is linear between knots brings it to the poses. Least
squares weighs the poses' errors against the corrections that the IMU's noise makes likely. That
is solved for the attitude first, and then for the position.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import convolve1d, gaussian_filter1d
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from agile_control.analysis.alignment import Alignment
from agile_control.analysis.sensor_log import SensorLog
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, kalman
from agile_control.core.model.layout import Layout
from agile_control.logs.series import resampled

KNOT_SPACING = 0.05  # s
ITERATIONS = 5
OUTLIER = 4.0  # sigmas beyond which a pose counts for less
_MOST_NUDGE = math.radians(3)  # a knot, so that a glitch cannot spoil the first guess
_SLOW = 0.1  # s
_UNSOUND = 0.01  # the weight of the IMU where it is missing or clipped

# The constants of each problem, and how large they may be.
TURNING = Layout(marker_turn=3, delay=1, bias=3, scale=3)
_TURNING_PRIOR = TURNING.pack(marker_turn=0.2, delay=0.03, bias=0.05, scale=0.03)
MOVING = Layout(marker_offset=3, bias=3, lag=1, scale=1, turn=3, world_tilt=2)
_MOVING_PRIOR = MOVING.pack(
    marker_offset=0.1, lag=0.01, bias=0.5, scale=0.03, turn=0.01, world_tilt=0.005
)
# The least noise of the IMU [rad/s or m/s^2, over sqrt(Hz)], and of a pose [rad or m].
_GYRO_NOISE, _ACCEL_NOISE, _POSE_NOISE = 5e-4, 0.01, 2e-4
_READING_ERROR = 0.001  # sqrt(s); what no constant explains, as a share of the reading


class Measured(NamedTuple):
    """A value and its standard deviation."""

    value: Array
    sigma: Array

    def part(self, at: Any) -> "Measured":
        """Some of its entries."""
        return Measured(self.value[at], self.sigma[at])


class Motion(NamedTuple):
    """At each sample and in the IMU's frame, with the IMU's errors taken out."""

    attitude: Array  # matrices, IMU to world
    velocity: Array
    body_rate: Array
    specific_force: Array
    markers_in_imu: Rotation
    marker_turn_sigma: Array  # rad
    marker_offset: Measured  # m, from the IMU
    delay: Measured  # s
    seen: Array  # the times of the poses that were believed


class _Rows(NamedTuple):
    """Equations in threes: `errors` = the correction's part + `slopes` @ the constants' change."""

    errors: Array
    slopes: Array


def smooth(log: SensorLog, alignment: Alignment, marker_offset: Array) -> Motion:
    """`marker_offset` [m, IMU frame] is a first guess, which stands where nothing shows it."""
    attitude, rate, markers, turning = _attitude(log, alignment)
    delay = turning.part(TURNING.indices("delay"))
    velocity, force, offset, seen = _position(log, attitude, delay.value.item(), marker_offset)
    turn_sigma = turning.sigma[TURNING.marker_turn]
    return Motion(attitude, velocity, rate, force, markers, turn_sigma, offset, delay, seen)


def unsmoothed(log: SensorLog) -> Motion:
    """Of a log with no poses: the IMU as it reads, on a vehicle that is taken to stand still."""
    level, nothing = np.tile(np.eye(3), (len(log.time), 1, 1)), Measured(np.zeros(3), np.ones(3))
    readings = 0 * log.gyro, log.gyro, log.accel
    return Motion(level, *readings, Rotation.identity(), nothing.sigma, nothing, nothing, log.time)


def _attitude(log: SensorLog, alignment: Alignment) -> tuple[Array, Array, Rotation, Measured]:
    """The attitudes, the corrected gyro, the markers' rotation and the constants of `TURNING`."""
    start = TURNING.pack(delay=alignment.delay)
    values, markers = start.copy(), alignment.markers_in_imu
    smoother = _Smoother(log, 1, log.gyro, _GYRO_NOISE)
    gyro, stride, knots = smoother.padded(log.gyro), smoother.stride, None
    for iteration in range(ITERATIONS + 1):
        rate = gyro * (1 + values[TURNING.scale]) - values[TURNING.bias]
        turned = _turned_since_knot(rate, stride, log.period)
        times = log.pose_time - values[TURNING.delay]
        if knots is None:
            seen = log.attitudes * markers.inv()
            knots = _first_guess(turned[:, -1], smoother.knot_times, times, seen)
        within = knots[:-1].as_matrix()[:, None] @ turned
        gaps = (knots[1:] * Rotation.from_matrix(within[:, -1]).inv()).as_rotvec()
        closing = gaps[:, None] * (np.arange(stride) / stride)[:, None]
        attitude = Rotation.from_rotvec(closing.reshape(-1, 3)).as_matrix()
        attitude = attitude @ within[:, :-1].reshape(-1, 3, 3)
        if iteration == ITERATIONS:
            break
        at, spin = _at(times, attitude, rate, log.period)
        slopes = np.zeros((len(times), 3, TURNING.size))
        slopes[..., TURNING.marker_turn], slopes[..., TURNING.delay] = at.as_matrix(), -spin
        poses = _Rows((log.attitudes * (at * markers).inv()).as_rotvec(), slopes)
        slopes = np.zeros((len(gaps), 3, TURNING.size))
        for part, factor in ((TURNING.bias, 1.0), (TURNING.scale, -gyro[:-1, None])):
            terms = (attitude * factor).reshape(-1, stride, 3, 3)
            slopes[..., part] = terms.sum(axis=1) * log.period
        prior = Measured(start - values, _TURNING_PRIOR)
        correction, change = smoother.solve(times, poses, spin, _Rows(-gaps, slopes), prior)
        knots, values = Rotation.from_rotvec(correction) * knots, values + change.value
        markers = Rotation.from_rotvec(values[TURNING.marker_turn]) * alignment.markers_in_imu
    count = len(log.time)
    return attitude[:count], rate[:count], markers, Measured(values, change.sigma)


def _turned_since_knot(rate: Array, stride: int, period: float) -> Array:
    """For each knot, the rotation matrices from it to each sample up to the next knot."""
    steps = Rotation.from_rotvec((rate[:-1] + rate[1:]) / 2 * period).as_matrix()
    steps = steps.reshape(-1, stride, 3, 3)
    turned = np.tile(np.eye(3), (len(steps), stride + 1, 1, 1))
    for sample in range(stride):
        turned[:, sample + 1] = turned[:, sample] @ steps[:, sample]
    return turned


def _first_guess(turned: Array, knot_times: Array, times: Array, seen: Rotation) -> Rotation:
    """The gyro's attitude at each knot, nudged towards the next pose."""
    rows = np.minimum(np.searchsorted(times, knot_times), len(times) - 1)
    near, targets = np.abs(times[rows] - knot_times) < KNOT_SPACING, seen[rows].as_matrix()
    knots, attitude = [], targets[0]
    steps, lately = [np.eye(3), *turned], np.roll(near, 10)
    for step, target, is_near, was_near in zip(steps, targets, near, lately, strict=True):
        attitude = attitude @ step
        if is_near:
            angle = math.acos(min(max((np.vdot(attitude, target) - 1) / 2, -1), 1))
            share = min(_MOST_NUDGE / max(angle, 1e-9), 1) if was_near else 1.0
            left, _, right = np.linalg.svd(attitude + share * (target - attitude))
            attitude = left @ right
        knots.append(attitude)
    return Rotation.from_matrix(np.array(knots))


def _at(times: Array, attitude: Array, rate: Array, period: float) -> tuple[Rotation, Array]:
    """The attitude at other times than the samples', and the rate of turn in the world frame."""
    rows = np.clip(np.rint(times / period).astype(int), 0, len(attitude) - 1)
    since = Rotation.from_rotvec(rate[rows] * (times - rows * period)[:, None])
    at = Rotation.from_matrix(attitude[rows]) * since
    return at, at.apply(rate[rows])


def _position(
    log: SensorLog, attitude: Array, delay: float, offset: Array
) -> tuple[Array, Array, Measured, Array]:
    """The `velocity`, `specific_force`, `marker_offset` and `seen` of a `Motion`."""
    start, smoother = MOVING.pack(marker_offset=offset), _Smoother(log, 2, log.accel, _ACCEL_NOISE)
    values, stride = start.copy(), smoother.stride
    accel, rotation = smoother.padded(log.accel), smoother.padded(attitude)
    time = np.arange(len(accel), dtype=np.float64) * log.period
    # The slope of the world acceleration by each constant that the accelerometer depends on.
    effects = np.zeros((len(accel), 3, MOVING.size))
    # A gain on the readings themselves would be fitted too low, since that shrinks their noise. So
    # it acts on their slow part, and only along the thrust, where that is far above the noise.
    slow = gaussian_filter1d(accel, _SLOW / log.period, axis=0)
    along = slow.mean(axis=0) / np.linalg.norm(slow.mean(axis=0))
    effects[..., MOVING.bias] = -rotation
    effects[..., MOVING.scale] = rotation @ along * (slow @ along)[:, None]
    effects[..., MOVING.lag] = rotation @ along * np.gradient(slow @ along, log.period)[:, None]
    effects[..., MOVING.turn] = rotation @ np.cross(np.eye(3), slow[:, None]).transpose(0, 2, 1)
    effects[:, :2, MOVING.world_tilt] = GRAVITY * np.eye(2)
    hat = (stride - np.abs(np.arange(-stride, stride + 1))) * log.period**2
    bends = convolve1d(effects, hat, axis=0)[stride:-1:stride].copy()
    times = log.pose_time - delay
    rows = np.clip(np.rint(times / log.period).astype(int), 0, len(time) - 1)
    slopes = np.zeros((len(times), 3, MOVING.size))
    slopes[..., MOVING.marker_offset] = rotation[rows]
    drift = _Rows(np.zeros(bends.shape[:2]), -bends)
    for iteration in range(ITERATIONS):
        world = np.einsum("nij,nj->ni", rotation, accel) + effects @ values - [0, 0, GRAVITY]
        velocity = cumulative_trapezoid(world, dx=log.period, axis=0, initial=0)
        position = cumulative_trapezoid(velocity, dx=log.period, axis=0, initial=0)
        lever = rotation[rows] @ values[MOVING.marker_offset]
        speed = resampled(times, time, velocity) + smoother.slope_at(times)
        poses = _Rows(log.positions - lever - resampled(times, time, position), slopes)
        # At first the speed is not known, so the constants wait for the next round.
        prior = Measured(start - values, _MOVING_PRIOR * (1.0 if iteration else 1e-6))
        _, change = smoother.solve(times, poses, bool(iteration) * speed, drift, prior)
        values = values + change.value
    count, own = len(log.time), MOVING.span("bias", "turn")
    mended = effects[:count, :, own] @ values[own] + smoother.slope_at(log.time, 2)
    force = log.accel + np.einsum("nij,ni->nj", attitude, mended)
    velocity = np.einsum("nij,ni->nj", attitude, velocity[:count] + smoother.slope_at(log.time))
    found = Measured(values, change.sigma).part(MOVING.marker_offset)
    return velocity, force, found, times[smoother.trust > 0.3]


def spread(errors: Array) -> float:
    """The standard deviation by the median, which outliers do not move."""
    return 1.4826 * float(np.median(np.abs(errors)))


class _Smoother:
    """Solves for a correction at each knot, and for constants. It learns the poses' noise.

    The IMU's errors drive the correction's first difference for an attitude (`order` 1), and its
    second for a position.
    """

    def __init__(self, log: SensorLog, order: int, readings: Array, least_noise: float) -> None:
        self.stride = stride = max(round(KNOT_SPACING / log.period), 1)
        intervals = -(-len(log.time) // stride)
        self._samples, self._spacing = intervals * stride + 1, stride * log.period
        self.knot_times: Array = np.arange(intervals + 1, dtype=np.float64) * self._spacing
        steps = sparse.eye(intervals + 1, format="csr")
        for _ in range(order):
            steps = steps[1:] - steps[:-1]
        means = readings[: len(readings) // stride * stride].reshape(-1, stride, 3).mean(axis=1)
        # A fourth difference drops the motion, and has 70 times the variance of white noise.
        scatter = spread(np.diff(means, 4, axis=0).ravel()) * math.sqrt(self._spacing / 70)
        noise = np.hypot(
            max(scatter, least_noise), _READING_ERROR * np.linalg.norm(readings, axis=1)
        )
        variances = self.padded(np.where(log.sound, noise, noise / _UNSOUND))[:-1] ** 2
        variances = variances.reshape(-1, stride).mean(axis=1) * self._spacing
        if order == 2:
            variances = (variances[:-1] + variances[1:]) / 2 * self._spacing**2
        self._drift_weights = variances[:, None, None] ** -0.5
        self._steps = sparse.kron(sparse.diags(variances**-0.5) @ steps, np.eye(3), "csr")
        self._correction = np.zeros((intervals + 1, 3))
        self._noise, self._jitter = 0.01, 0.005  # of a pose, and of its stamp [s]
        self.trust = np.ones(len(log.pose_time))

    def padded(self, values: Array) -> Array:
        """With the last sample repeated up to the last knot."""
        return values[np.minimum(np.arange(self._samples), len(values) - 1)]

    def slope_at(self, times: Array, order: int = 1) -> Array:
        """A time derivative of the last correction."""
        slopes = np.diff(self._correction, order, axis=0) / self._spacing**order
        return resampled(times, self.knot_times[order:] - order * self._spacing / 2, slopes)

    def solve(
        self, times: Array, poses: _Rows, motion: Array, drift: _Rows, prior: Measured
    ) -> tuple[Array, Measured]:
        """The correction and the constants' change. An error in a stamp acts along `motion`."""
        place = np.clip(times / self._spacing, 0, len(self.knot_times) - 1 - 1e-9)
        left, count = place.astype(int), len(times)
        shares = np.column_stack([1 - place + left, place - left])
        entries = shares.ravel(), (left[:, None] + [0, 1]).ravel(), 2 * np.arange(count + 1)
        between = sparse.csr_matrix(entries, (count, len(self.knot_times)))
        weights = self._weights(motion)
        blocks = sparse.bsr_matrix((weights, np.arange(count), np.arange(count + 1)))
        by_knots = sparse.vstack([blocks @ sparse.kron(between, np.eye(3)), self._steps], "csr")
        # The constants' columns, with the errors as one more.
        seen, felt = (np.dstack([rows.slopes, rows.errors]) for rows in (poses, drift))
        dense = np.vstack([weights @ seen, self._drift_weights * felt]).reshape(-1, seen.shape[2])
        imitations = splu((by_knots.T @ by_knots).tocsc()).solve(by_knots.T @ dense)
        rest = dense - by_knots @ imitations
        rows = rest[:, :-1]
        change, covariance = kalman.update_arrays(
            prior.value, np.diag(prior.sigma**2), rows, rest[:, -1] - rows @ prior.value
        )
        self._correction = (imitations[:, -1] - imitations[:, :-1] @ change).reshape(-1, 3)
        self._learn_noise(poses.errors - poses.slopes @ change - between @ self._correction, motion)
        return self._correction, Measured(change, np.sqrt(np.diag(covariance)))

    def _weights(self, motion: Array) -> Array:
        """For each pose, the matrix that makes its error white."""
        speed = np.linalg.norm(motion, axis=1)[:, None, None] + 1e-12
        along = motion[:, :, None] * motion[:, None] / speed**2
        weights = (np.eye(3) - along) / self._noise
        weights += along / np.hypot(self._noise, self._jitter * speed)
        return np.asarray(weights * self.trust[:, None, None])

    def _learn_noise(self, misses: Array, motion: Array) -> None:
        speed = np.linalg.norm(motion, axis=1)
        if speed.any():
            along = np.einsum("ni,ni->n", misses, motion) / (speed + 1e-12)
            across = np.sqrt(np.maximum(np.sum(misses**2, axis=1) - along**2, 0))
            # The median of a distance in two dimensions is 1.177 standard deviations.
            self._noise = max(float(np.median(across)) / 1.177, _POSE_NOISE)
            fast = speed >= np.quantile(speed, 0.7)
            excess = max(spread(along[fast]) ** 2 - self._noise**2, 0)
            self._jitter = math.sqrt(excess) / float(np.median(speed[fast]))
        else:
            self._noise = max(spread(misses), _POSE_NOISE)
        self.trust[:] = 1
        sizes = np.linalg.norm(np.einsum("nij,nj->ni", self._weights(motion), misses), axis=1)
        self.trust[:] = 1 / (1 + (sizes / OUTLIER) ** 4) ** 0.5
