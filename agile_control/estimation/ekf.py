"""The error-state Kalman filter's equations.

`layouts` names its states. The covariance is stored as its lower triangle, row by row.
"""

import math
from functools import cache
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX, fmax, fmin, if_else, sumsqr, vertcat

from agile_control.codegen import function, symbols
from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation import inertial
from agile_control.estimation.inertial import Motion, Sample
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, POSE, SAMPLE
from agile_control.estimation.mounting import Mounting
from agile_control.messages import Array
from agile_control.model import quaternion
from agile_control.model.layout import Layout

TRIANGLE = np.tril_indices(ERROR.size)
DIAGONAL = np.flatnonzero(np.equal(*TRIANGLE))

GATE_SIGMAS = 5.0
SCALE_ERROR_TIME = 0.1  # s for which a manoeuvre keeps a gain error pointing one way
GUESSED_ACCEL_NOISE, GUESSED_GYRO_NOISE = 1.0, 0.3  # densities while a reading is a guess
BLIND_GAP = 0.05  # s between samples at which interpolating is no better than guessing
DELAY_WALK = 0.003  # of `mocap_delay_sigma`, in a second
LONGEST_DELAY = 0.15  # s
LONGEST_IMU_LAG = 0.008  # s; an IMU that seems much later shows a mocap clock that is behind
# Below these, the estimate's own noise would pass for motion and teach a false delay.
TELLING_SPEED, TELLING_RATE, TELLING_ACCELERATION = 0.3, 0.4, 5.0  # m/s, rad/s, m/s^2
# Innovations that lean one way show an unmodelled error, such as an impact between samples.
LEAN_SHARE = 0.2  # of each innovation in their running mean
LEAN_SIGMAS = 2.5  # of the pose noise; chance stays below this
LEAN_RECOVERY = 0.05  # s in which the added process noise would explain the lean
# Innovations that scatter show a mocap that is noisier than configured.
SCATTER_SHARE = 0.02  # of each in their running variance
LARGEST_SCATTER = 30.0  # times the configured noise
DELAY_EVIDENCE = 4.0  # sigmas from the configured delay at which the learned one half counts

# What the last poses showed. The first two are of position and attitude, three axes each.
RECENT = Layout(lean=6, innovation=6, scatter=2)
POSE_ERROR = ERROR.span("position", "attitude")


class Tuning(NamedTuple):
    """The noise keys of the `estimator` section, in SI units."""

    position_noise: SX
    attitude_noise: SX
    accel_noise: SX
    gyro_noise: SX
    scale_error: SX
    accel_bias_walk: SX
    gyro_bias_walk: SX
    delay: SX
    delay_walk: SX
    position_gate: SX
    attitude_gate: SX


def pack(config: EstimatorConfig) -> Array:
    """The values for a `Tuning`."""
    return np.array(
        Tuning(
            config.position_noise,
            math.radians(config.attitude_noise_deg),
            config.accel_noise,
            config.gyro_noise,
            config.imu_scale_error,
            config.accel_bias_walk,
            config.gyro_bias_walk,
            config.mocap_delay,
            DELAY_WALK * config.mocap_delay_sigma,
            config.position_gate,
            math.radians(config.attitude_gate_deg),
        )
    )


class _Symbols:
    """The inputs that prediction and correction share."""

    def __init__(self) -> None:
        self.inputs = symbols(mean=MEAN.size, covariance=len(TRIANGLE[0]), sample=SAMPLE.size)
        self.inputs |= symbols(recent=RECENT.size, tuning=len(Tuning._fields))
        self.mean = mean = MEAN.split(self.inputs["mean"])
        self.motion = Motion.of(self.inputs["mean"])
        self.biases, self.delay = (mean["gyro_bias"], mean["accel_bias"]), mean["delay"]
        self.sample = Sample.of(self.inputs["sample"]).unbiased(*self.biases)
        self.lean, self.last_innovation, self.scatter = RECENT.split(self.inputs["recent"]).values()
        self.tuning = Tuning(*casadi.vertsplit(self.inputs["tuning"]))
        self.least_noise = vertcat(self.tuning.position_noise, self.tuning.attitude_noise) ** 2
        self.noise = fmax(self.least_noise, self.scatter)  # variances of position and attitude
        self.position_noise, self.attitude_noise = casadi.vertsplit(self.noise)
        upper = SX(casadi.Sparsity.upper(ERROR.size), self.inputs["covariance"])
        self.covariance = casadi.triu2symm(upper)


def _triangle(matrix: SX) -> SX:
    return casadi.triu(casadi.densify(matrix)).nz[:]


def _process_noise(given: _Symbols, end: Sample, dt: SX) -> SX:
    """The variance that one step adds to each error."""
    tuning = given.tuning
    gap = fmin((dt / BLIND_GAP) ** 4, 1)
    scale = tuning.scale_error**2 * SCALE_ERROR_TIME

    def excess(lean: SX, variance: SX) -> SX:
        return fmax(sumsqr(lean) - LEAN_SIGMAS**2 * variance, 0)

    turning = tuning.gyro_noise**2 + scale * sumsqr(end.gyro)
    turning += fmax(end.gyro_doubt, gap) * GUESSED_GYRO_NOISE**2
    turning += excess(given.lean[ERROR.attitude], given.attitude_noise) / LEAN_RECOVERY
    pushing = tuning.accel_noise**2 + scale * sumsqr(end.accel)
    pushing += fmax(end.accel_doubt, gap) * GUESSED_ACCEL_NOISE**2
    pushing += excess(given.lean[ERROR.position], given.position_noise) / LEAN_RECOVERY**3
    rates = ERROR.join(
        position=pushing * dt**2 / 3,
        attitude=turning,
        velocity=pushing,
        gyro_bias=tuning.gyro_bias_walk**2,
        accel_bias=tuning.accel_bias_walk**2,
        delay=tuning.delay_walk**2,
    )
    return rates * dt


@cache
def predict_function() -> casadi.Function:
    """Move the filter from its `sample` to the `next` one."""
    given, following = _Symbols(), SX.sym("next", SAMPLE.size)
    end = Sample.of(following).unbiased(*given.biases)
    dt = end.time - given.sample.time
    motion = inertial.integrate(given.motion, given.sample, end)

    to_world = quaternion.to_matrix(motion.attitude)
    transition = SX.eye(ERROR.size)
    transition[ERROR.position, ERROR.velocity] = SX.eye(3) * dt
    transition[ERROR.attitude, ERROR.gyro_bias] = transition[ERROR.velocity, ERROR.accel_bias] = (
        -to_world * dt
    )
    gained = motion.velocity - given.motion.velocity - inertial.FALL * dt
    transition[ERROR.velocity, ERROR.attitude] = casadi.sparsify(-casadi.skew(gained))
    covariance = transition @ given.covariance @ transition.T
    outputs = {
        "new_mean": MEAN.join(**given.mean | motion._asdict()),
        "new_covariance": _triangle(covariance + casadi.diag(_process_noise(given, end, dt))),
        "new_sample": following,
    }
    return function("ekf_predict", given.inputs | {"next": following}, outputs)


def _telling(vector: SX, threshold: float) -> SX:
    strength = sumsqr(vector) ** 2
    return vector * strength / (strength + threshold**4)


def _within_gate(innovation: SX, lean: SX, spread: SX, gate: SX) -> SX:
    """A difference that built up slowly is the filter's own error, so only a jump fails."""
    jump = fmin(sumsqr(innovation), sumsqr(innovation - lean))
    return jump < gate**2 + GATE_SIGMAS**2 * casadi.trace(spread)


def _whiten(spread: SX, columns: SX) -> SX:
    """`columns` with the Cholesky factor of `spread` divided out."""
    rows: list[SX] = []
    both = casadi.horzcat(spread, columns)
    for i in range(spread.size1()):
        row = both[i, :]
        for earlier in rows:
            row -= earlier[i] * earlier
        rows.append(row * (1 / casadi.sqrt(row[i])))
    return vertcat(*rows)[:, spread.size2() :]


def _recent(given: _Symbols, innovation: SX, used: SX) -> SX:
    """The lean, last innovation and scatter after one more pose."""
    change = innovation - given.last_innovation
    # Three axes of two poses make six variances. One is spare, so that chance raises nothing.
    seen = vertcat(sumsqr(change[ERROR.position]), sumsqr(change[ERROR.attitude])) / 7
    scatter = given.scatter + SCATTER_SHARE * (fmin(seen, 9 * given.noise) - given.scatter)
    lean = given.lean + LEAN_SHARE * (used * innovation - given.lean)
    scatter = fmin(scatter, LARGEST_SCATTER**2 * given.least_noise)
    return RECENT.join(lean=lean, innovation=innovation, scatter=scatter)


def _corrected(given: _Symbols, error: SX) -> dict[str, SX]:
    """The parts of the mean, with an error added."""
    mean = {}
    for name, change in ERROR.split(error).items():
        if MEAN.sizes[name] == ERROR.sizes[name]:
            mean[name] = given.mean[name] + change
        else:
            turned = quaternion.multiply(vertcat(1, change / 2), given.mean[name])
            mean[name] = quaternion.normalised(turned)
    mean["delay"] = fmin(fmax(mean["delay"], -LONGEST_DELAY), LONGEST_DELAY)
    return mean


@cache
def correct_function() -> casadi.Function:
    """Fuse a `pose`: its time, that time's variance, and position and quaternion as they came.

    Position and attitude are gated apart, so that a flipped pose still gives its position.
    """
    given, mount, pose = _Symbols(), Mounting(), SX.sym("pose", POSE.size)
    tuning, covariance = given.tuning, given.covariance
    ahead = pose[POSE.time] - given.sample.time - given.delay
    expected = inertial.extrapolate(given.motion, given.sample, ahead)
    attitude = mount.body_attitude(pose[POSE.attitude])
    innovation = vertcat(
        mount.body_position(pose[POSE.position], expected.attitude) - expected.position,
        quaternion.to_rotation_vector(
            quaternion.multiply(attitude, quaternion.conjugate(expected.attitude))
        ),
    )
    pose_rate = vertcat(
        _telling(expected.velocity, TELLING_SPEED),
        _telling(quaternion.rotate(expected.attitude, given.sample.gyro), TELLING_RATE),
    )
    jacobian = SX.eye(ERROR.size)[POSE_ERROR, :]
    jacobian[ERROR.position, ERROR.velocity] = SX.eye(3) * ahead
    jacobian[:, ERROR.delay] = -pose_rate
    noise = vertcat(*[given.position_noise] * 3, *[given.attitude_noise] * 3)
    shared = jacobian @ covariance
    spread = shared @ jacobian.T + casadi.diag(noise)
    spread += pose[POSE.time_variance] * pose_rate @ pose_rate.T

    passed = [
        _within_gate(innovation[part], given.lean[part], spread[part, part], gate)
        for part, gate in (
            (ERROR.position, tuning.position_gate),
            (ERROR.attitude, tuning.attitude_gate),
        )
    ]
    used = vertcat(*[passed[0]] * 3, *[passed[1]] * 3)
    ignoring = casadi.diag(if_else(used, 0, 1e30))
    whitened = _whiten(spread + ignoring, casadi.horzcat(shared, used * innovation))
    gain, surprise = whitened[:, :-1], whitened[:, -1]
    error, missed_turn = gain.T @ surprise, SX.sym("missed_turn", 3)
    mean = _corrected(given, error)
    outputs = {
        "new_mean": MEAN.join(**mean),
        "new_covariance": _triangle(covariance - gain.T @ gain),
        "new_recent": _recent(given, innovation, used),
        "new_missed_turn": missed_turn + error[ERROR.attitude],
        "position_innovation": innovation[ERROR.position],
        "attitude_innovation": innovation[ERROR.attitude],
        "verdict": vertcat(*passed, sumsqr(surprise) / 6, mean["delay"]),
    }
    inputs = given.inputs | {"pose": pose, "mounting": mount.vector, "missed_turn": missed_turn}
    return function("ekf_correct", inputs, outputs)


@cache
def present_function() -> casadi.Function:
    """The mean, carried from the filter's `sample` to the `newest`.

    A millisecond of doubt in the delay is 2 cm at 20 m/s. So the mean is conditioned on the
    configured delay for as long as the evidence does not speak against it.
    """
    given, newest = _Symbols(), SX.sym("newest", SAMPLE.size)
    off, variance = (
        given.delay - given.tuning.delay,
        given.covariance[ERROR.delay, ERROR.delay] + 1e-20,
    )
    trust = 1 / (1 + (off**2 / (DELAY_EVIDENCE**2 * variance)) ** 4)
    mean = _corrected(given, given.covariance[:, ERROR.delay] * (-trust * off / variance))
    latest, delay = Sample.of(newest), mean["delay"]
    motion = inertial.carry(Motion.of(MEAN.join(**mean)), given.sample, latest)
    # No pose is stamped before its capture: a negative delay means that the IMU is late.
    imu_lag = fmax(fmin(-delay, 2 * LONGEST_IMU_LAG + delay), 0)
    latest = latest.unbiased(mean["gyro_bias"], mean["accel_bias"])
    mean |= inertial.extrapolate(motion, latest, imu_lag)._asdict()
    inputs = given.inputs | {"newest": newest} | symbols(missed_turn=3)
    outputs = {
        "estimate": ESTIMATE.join(**mean, missed_turn=inputs["missed_turn"]),
        "new_missed_turn": SX.zeros(3),
    }
    return function("ekf_present", inputs, outputs)


@cache
def body_pose_function() -> casadi.Function:
    """The body's position and attitude that a `pose` gives, carried back to the `sample`."""
    given, mount, pose = _Symbols(), Mounting(), SX.sym("pose", POSE.size)
    attitude = mount.body_attitude(pose[POSE.attitude])
    position = mount.body_position(pose[POSE.position], attitude)
    since = given.sample.time + given.delay - pose[POSE.time]
    moved = inertial.extrapolate(
        Motion(position, attitude, given.motion.velocity), given.sample, since
    )
    acceleration = quaternion.rotate(moved.attitude, given.sample.accel) + inertial.FALL
    rate = quaternion.rotate(moved.attitude, given.sample.gyro)
    outputs = {
        "position": moved.position,
        "attitude": moved.attitude,
        "time_shift": ERROR.join(
            position=_telling(given.motion.velocity, TELLING_SPEED),
            attitude=_telling(rate, TELLING_RATE),
            velocity=_telling(acceleration, TELLING_ACCELERATION),
            delay=1,
        ),
    }
    inputs = given.inputs | {"pose": pose, "mounting": mount.vector}
    return function("ekf_body_pose", inputs, outputs)
