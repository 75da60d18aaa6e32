"""The error-state Kalman filter's states and prediction. Each sensor brings its own correction.

`layouts` names its states. The covariance is stored as its lower triangle, row by row.

The errors of position and attitude are those of what the mocap measures: the markers' body frame,
and for the position on the poses' own clock. The mounting and the delay then enter only through
measured motion. With errors at the IMU, the estimate's own noise would seem to show them.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace

import casadi
import numpy as np
from casadi import SX, fmax, fmin, sumsqr, vertcat

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import GRAVITY, kalman, quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.estimation import inertial
from agile_control.estimation.inertial import FALL, Motion, Sample
from agile_control.estimation.layouts import ERROR, MEAN, RECENT, SAMPLE, SUMS

TRIANGLE = np.tril_indices(ERROR.size)
UNPACKED = np.zeros((ERROR.size, ERROR.size), int)  # where each entry of the matrix is stored
UNPACKED[TRIANGLE] = UNPACKED.T[TRIANGLE] = range(kalman.size(ERROR.size))

LIKELY_SIGMAS, GATE_SIGMAS = 3.0, 5.0  # that chance seldom passes, and all but never
SCALE_ERROR_TIME = 0.1  # s for which a manoeuvre keeps a gain error pointing one way
WALK = 0.003  # of the uncertainty of a delay, a mounting or a coefficient, in a second
LATENCY_WALK = 3e-4  # s/sqrt(s)
EARLIEST, LATEST = -0.05, 1.0  # s from a pose's capture to its arrival, by the IMU's clock
LONGEST_LAG = 0.025  # s
COASTING = 0.1  # s without a pose, after which the vehicle's model corrects the motion
# A rotor's tone that aliases to nearly 0 Hz is no part of the accelerometer's measured noise.
ALIASING = 3.0  # times that variance, counted besides where no pose would correct it
LONG_COAST, TILT_WALK = 1.0, 0.004  # s, and the rad/sqrt(s) by which the gyro may then surprise
SHOWING_TIME = 1.0  # s in which a position that the model has corrected is followed
# Below these, the IMU's noise would pass for motion and teach a false delay or mounting.
TELLING_RATE, TELLING_ACCELERATION = 0.4, 1.5  # rad/s, m/s^2
LARGEST_MISFIT, GUST_TIME = 4.0, 0.5  # m/s^2 that the model lacks, and s for which that lasts
SMOOTHING_TIME = 0.05  # s, of the force by which that is judged
# Innovations that lean one way show an unmodelled error, such as an impact between samples.
LEAN_SIGMAS = 2.5  # of the pose noise; chance stays below this
LEAN_RECOVERY = 0.05  # s in which the added process noise would explain the lean

FORCES = Layout(read=3, expected=3)  # specific, and smoothed


def tuning(config: EstimatorConfig) -> dict[str, float]:
    """The noise keys of the `estimator` section, in SI units."""
    return {
        "position_noise": config.position_noise,
        "attitude_noise": math.radians(config.attitude_noise_deg),
        "accel_noise": config.accel_noise,
        "gyro_noise": config.gyro_noise,
        "scale_error": config.imu_scale_error,
        "accel_bias_walk": config.accel_bias_walk,
        "gyro_bias_walk": config.gyro_bias_walk,
        "delay": config.mocap_delay - config.imu_delay,
        "learns_delay": config.mocap_delay_sigma > 0,
        "delay_walk": WALK * config.mocap_delay_sigma,
        "offset_walk": WALK * config.mounting_sigma,
        "turn_walk": WALK * math.radians(config.mounting_sigma_deg),
        "position_gate": config.position_gate,
        "attitude_gate": math.radians(config.attitude_gate_deg),
    }


TUNING = Layout(**dict.fromkeys(tuning(EstimatorConfig()), 1))


class Symbols:
    """The inputs that prediction and correction share."""

    def __init__(self) -> None:
        self.inputs = symbols(mean=MEAN.size, covariance=len(TRIANGLE[0]), sample=SAMPLE.size)
        self.inputs |= symbols(recent=RECENT.size, tuning=TUNING.size)
        self.mean = mean = MEAN.split(self.inputs["mean"])
        self.motion = Motion.of(self.inputs["mean"])
        self.delay = mean["delay"]
        self.sample = Sample.of(self.inputs["sample"]).calibrated(mean)
        self.recent = RECENT.split(self.inputs["recent"])
        self.force, self.expected_force = FORCES.split(self.recent["forces"]).values()
        self.to_world = quaternion.to_matrix(self.motion.attitude)
        self.tuning = SimpleNamespace(**TUNING.split(self.inputs["tuning"]))
        least = vertcat(self.tuning.position_noise, self.tuning.attitude_noise) ** 2
        self.noise = fmax(least, self.recent["scatter"])  # the variances of position and attitude
        self.position_noise, self.attitude_noise = casadi.vertsplit(self.noise)
        self.covariance = kalman.unpacked(self.inputs["covariance"], ERROR.size)


def _acceleration_tells(given: Symbols) -> SX:
    return telling_share(given.to_world @ given.force + FALL, TELLING_ACCELERATION)


def _drift(given: Symbols) -> SX:
    """How fast each error grows with each of the others."""
    to_world, sample, drift = given.to_world, given.sample, SX(ERROR.size, ERROR.size)
    rate = telling(sample.gyro, TELLING_RATE)
    drift[ERROR.position, ERROR.velocity] = SX.eye(3)
    drift[ERROR.position, ERROR.marker_offset] = to_world @ casadi.skew(rate)
    # The delays are found against the model's force, since the reading's noise looks like motion.
    acceleration = to_world @ sample.expected + FALL
    drift[ERROR.position, ERROR.delay] = -_acceleration_tells(given) * acceleration
    drift[ERROR.attitude, ERROR.gyro_bias] = drift[ERROR.velocity, ERROR.accel_bias] = -to_world
    drift[ERROR.attitude, ERROR.gyro_gain] = -to_world @ casadi.diag(rate)
    drift[ERROR.attitude, ERROR.marker_turn] = to_world @ casadi.skew(rate)
    drift[ERROR.velocity, ERROR.attitude] = -casadi.skew(to_world @ sample.accel)
    drift[ERROR.velocity, ERROR.accel_gain] = -to_world[:, 2] * (sample.expected[2] - GRAVITY)
    drift[ERROR.velocity, ERROR.marker_turn] = to_world @ casadi.skew(given.force)
    drift[ERROR.velocity, ERROR.gyro_lag] = to_world @ casadi.cross(rate, sample.expected)
    drift[:, ERROR.clock_rate] = clock_step(given.motion.velocity)
    return casadi.sparsify(drift)


def _process_noise(given: Symbols, end: Sample, dt: SX) -> SX:
    """The variance that each error gains in a second, in a step of `dt` to the sample `end`."""
    tuning, lean, coasted = given.tuning, given.recent["lean"], given.recent["coasted"]
    gap = fmin((dt / inertial.LONGEST_STEP) ** 4, 1)
    scale = tuning.scale_error**2 * SCALE_ERROR_TIME

    def excess(lean: SX, variance: SX) -> SX:
        return (coasted < COASTING) * fmax(sumsqr(lean) - LEAN_SIGMAS**2 * variance, 0)

    turning = fmax(tuning.gyro_noise**2, end.gyro_noise) + scale * sumsqr(end.gyro)
    turning += gap * inertial.GUESSED_GYRO_NOISE**2 + (coasted > LONG_COAST) * TILT_WALK**2
    turning += excess(lean[ERROR.attitude], given.attitude_noise) / LEAN_RECOVERY
    pushing = fmax(tuning.accel_noise**2, end.accel_noise) + scale * sumsqr(end.accel)
    pushing += gap * inertial.GUESSED_ACCEL_NOISE**2
    pushing += excess(lean[ERROR.position], given.position_noise) / LEAN_RECOVERY**3
    # Where the model's force is wrong, so is the drift, by as much as the delays are in doubt.
    misfit = sumsqr(given.force - given.expected_force) - 2 * end.accel_noise / SMOOTHING_TIME
    misfit = clip(misfit, 0, LARGEST_MISFIT**2) * GUST_TIME * casadi.diag(given.covariance)
    return ERROR.join(
        position=pushing * dt**2 / 12 + misfit[ERROR.delay] * _acceleration_tells(given),
        attitude=turning,
        velocity=pushing + misfit[ERROR.gyro_lag] * sumsqr(telling(end.gyro, TELLING_RATE)),
        gyro_bias=tuning.gyro_bias_walk**2,
        accel_bias=tuning.accel_bias_walk**2,
        marker_offset=tuning.offset_walk**2,
        marker_turn=tuning.turn_walk**2,
        delay=tuning.delay_walk**2,
        clock_rate=(WALK * given.mean["clock_rate"]) ** 2,
        latency=LATENCY_WALK**2,
    )


@recipe
def predict_function() -> casadi.Function:
    """Move the mean from its `sample` to the `next`, and add up what `spread_function` needs."""
    given = Symbols()
    mean, recent, drift = given.mean, given.recent, _drift(given).nz[:]
    extra = symbols(next=SAMPLE.size, sums=SUMS.size, drift=drift.numel(), noise=ERROR.size)
    end = Sample.of(extra["next"]).calibrated(mean)
    dt = end.time - given.sample.time
    motion = inertial.integrate(given.motion, given.sample, end)
    noise = _process_noise(given, end, dt)
    aliased = ALIASING * fmax(end.accel_noise - 2 * given.tuning.accel_noise**2, 0)
    added = SUMS.join(
        time=1,
        force=(given.sample.accel + end.accel) / 2,
        noise=noise[ERROR.velocity.start] + aliased,
        thrust=end.thrust,
        flow=quaternion.unrotate(motion.attitude, motion.velocity),
        squares=kalman.packed(end.gyro @ end.gyro.T),
    )
    noise[ERROR.velocity] += (recent["coasted"] > COASTING) * aliased
    recent["coasted"] += dt
    recent["unshown"] *= SHOWING_TIME / (SHOWING_TIME + dt)
    forces = FORCES.join(read=end.accel, expected=end.expected)
    recent["forces"] += dt / (dt + SMOOTHING_TIME) * (forces - recent["forces"])
    slipped = {name: mean[name] + mean["clock_rate"] * dt for name in ("slip", "delay")}
    outputs = {
        "next_mean": MEAN.join(**mean | motion._asdict() | slipped),
        "next_sample": extra["next"],
        "next_recent": RECENT.join(**recent),
        "next_sums": extra["sums"] + added * dt,
        "next_drift": extra["drift"] + drift * dt,
        "next_noise": extra["noise"] + noise * dt,
    }
    return function("ekf_predict", given.inputs | extra, outputs)


@recipe
def spread_function() -> casadi.Function:
    """Move the covariance over all the samples since the last call, in one step.

    Half of the drift within the motion comes before the rest and half after, which makes the step
    good to the second order where that matters.
    """
    given, moving = Symbols(), ERROR.span("position", "velocity")
    pattern = _drift(given).sparsity()
    summed = symbols(drift=pattern.nnz(), noise=ERROR.size)
    drift, within = SX(pattern, summed["drift"]), SX(ERROR.size, ERROR.size)
    within[moving, moving] = drift[moving, moving]
    half, rest = (SX.eye(ERROR.size) + part for part in (within / 2, drift - within))
    covariance = given.covariance
    for step, noise in ((half, 0), (rest, casadi.diag(summed["noise"])), (half, 0)):
        covariance = kalman.symmetric(step @ covariance @ step.T + noise)
    outputs = {f"next_{name}": SX.zeros(sums.numel()) for name, sums in summed.items()}
    outputs["next_covariance"] = kalman.packed(covariance)
    return function("ekf_spread", given.inputs | summed, outputs)


def clock_step(velocity: SX) -> SX:
    """The error that each second of a step of the poses' clock makes."""
    return ERROR.join(position=-velocity, delay=1, slip=1)


def telling_share(vector: SX, threshold: float) -> SX:
    """Near 0 for a vector shorter than the threshold, and near 1 for a longer one."""
    strength = sumsqr(vector) ** 2
    return strength / (strength + threshold**4)


def telling(vector: SX, threshold: float) -> SX:
    """The vector, faded out below the threshold."""
    return vector * telling_share(vector, threshold)


def markers_pose(mean: dict[str, SX]) -> dict[str, SX]:
    """The position and attitude of the markers' body frame."""
    return {
        "position": mean["position"] + quaternion.rotate(mean["attitude"], mean["marker_offset"]),
        "attitude": quaternion.multiply(mean["attitude"], mean["marker_turn"]),
    }


def imu_pose(position: SX, attitude: SX, mean: dict[str, SX]) -> dict[str, SX]:
    """The inverse of `markers_pose`."""
    attitude = quaternion.multiply(attitude, quaternion.conjugate(mean["marker_turn"]))
    lever = quaternion.rotate(attitude, mean["marker_offset"])
    return {"position": position - lever, "attitude": attitude}


def corrected(given: Symbols, error: SX) -> dict[str, SX]:
    """The parts of the mean, with an error added."""
    mean, known = {}, given.mean | markers_pose(given.mean)
    for name, change in ERROR.split(error).items():
        if MEAN.sizes[name] == ERROR.sizes[name]:
            mean[name] = known[name] + change
        else:
            turned = quaternion.multiply(vertcat(1, change / 2), known[name])
            mean[name] = quaternion.normalised(turned)
    latency = clip(mean["latency"], EARLIEST, LATEST)
    mean["delay"] += given.tuning.learns_delay * (latency - mean["latency"])
    mean["latency"] = latency
    mean["gyro_lag"] = clip(mean["gyro_lag"], -LONGEST_LAG, LONGEST_LAG)
    mean["position"] += (known["velocity"] + mean["velocity"]) / 2 * (mean["delay"] - given.delay)
    mean |= imu_pose(mean["position"], mean["attitude"], mean)
    return mean


def slopes(given: Symbols, measured: Callable[[dict[str, SX]], SX]) -> SX:
    """The rows that say how a function of the mean changes with each error."""
    error = SX.sym("error", ERROR.size)
    rows = casadi.jacobian(measured(corrected(given, error)), error)
    return casadi.sparsify(casadi.substitute(rows, error, SX.zeros(ERROR.size)))
