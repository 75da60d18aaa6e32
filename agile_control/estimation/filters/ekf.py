"""The error-state Kalman filter's equations.

`layouts` names its states. The covariance is stored as its lower triangle, row by row.

The errors of position and attitude are those of what the mocap measures: the markers' body frame,
and for the position on the poses' own clock. The mounting and the delay then enter only through
measured motion. With errors at the IMU, the estimate's own noise would seem to show them.
"""

import math
from functools import cache
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX, fmax, fmin, if_else, sumsqr, vertcat

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.codegen import function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import kalman, quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.estimation import inertial
from agile_control.estimation.inertial import (
    GUESSED_ACCEL_NOISE,
    GUESSED_GYRO_NOISE,
    Motion,
    Sample,
)
from agile_control.estimation.layouts import ERROR, MEAN, POSE, SAMPLE
from agile_control.estimation.sensors.mocap.screening import SMALL_JUMP
from agile_control.estimation.sensors.mounting import Mounting

TRIANGLE = np.tril_indices(ERROR.size)
DIAGONAL = np.flatnonzero(np.equal(*TRIANGLE))

GATE_SIGMAS = 5.0
SCALE_ERROR_TIME = 0.1  # s for which a manoeuvre keeps a gain error pointing one way
BLIND_GAP = 0.05  # s between samples at which interpolating is no better than guessing
DELAY_WALK = 0.003  # of `mocap_delay_sigma`, in a second
MOUNTING_WALK = 0.003  # of the mounting's uncertainty, likewise
LONGEST_DELAY, LONGEST_LAG = 0.15, 0.025  # s
# Below these, the IMU's noise would pass for motion and teach a false delay or mounting.
TELLING_RATE, TELLING_TURN, TELLING_ACCELERATION = 0.4, 0.15, 1.5  # rad/s, rad/s, m/s^2
LARGEST_MISFIT, MISFIT_TIME = 4.0, 0.5  # m/s^2 of the model, and s for which it points one way
SMOOTHING_TIME = 0.05  # s, of the force by which that is judged
# Innovations that lean one way show an unmodelled error, such as an impact between samples.
LEAN_SHARE = 0.2  # of each innovation in their running mean
LEAN_SIGMAS = 2.5  # of the pose noise; chance stays below this
LEAN_RECOVERY = 0.05  # s in which the added process noise would explain the lean
# Innovations that scatter show a mocap that is noisier than configured.
SCATTER_SHARE = 0.02  # of each in their running variance
LARGEST_SCATTER = 30.0  # times the configured noise

# What the last poses showed. The first two are of position and attitude, three axes each.
RECENT = Layout(lean=6, innovation=6, scatter=2, count=1)
# The errors whose corrections are summed, for `disagreement`.
CORRECTIONS = ERROR.span("position", "velocity")
FORCES = Layout(read=3, expected=3)  # smoothed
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
    offset_walk: SX
    turn_walk: SX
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
            config.mocap_delay - config.imu_delay,
            DELAY_WALK * config.mocap_delay_sigma,
            MOUNTING_WALK * config.mounting_sigma,
            MOUNTING_WALK * math.radians(config.mounting_sigma_deg),
            config.position_gate,
            math.radians(config.attitude_gate_deg),
        )
    )


class Symbols:
    """The inputs that prediction and correction share."""

    def __init__(self) -> None:
        self.inputs = symbols(mean=MEAN.size, covariance=len(TRIANGLE[0]), sample=SAMPLE.size)
        self.inputs |= symbols(recent=RECENT.size, tuning=len(Tuning._fields))
        self.mean = mean = MEAN.split(self.inputs["mean"])
        self.motion = Motion.of(self.inputs["mean"])
        self.delay = mean["delay"]
        self.sample = Sample.of(self.inputs["sample"]).calibrated(mean)
        recent = RECENT.split(self.inputs["recent"])
        self.lean, self.last_innovation, self.scatter, self.count = recent.values()
        self.tuning = Tuning(*casadi.vertsplit(self.inputs["tuning"]))
        self.least_noise = vertcat(self.tuning.position_noise, self.tuning.attitude_noise) ** 2
        self.noise = fmax(self.least_noise, self.scatter)  # variances of position and attitude
        self.position_noise, self.attitude_noise = casadi.vertsplit(self.noise)
        self.covariance = kalman.unpacked(self.inputs["covariance"], ERROR.size)


def _process_noise(given: Symbols, end: Sample, dt: SX) -> SX:
    """The variance that one step adds to each error."""
    tuning = given.tuning
    gap = fmin((dt / BLIND_GAP) ** 4, 1)
    scale = tuning.scale_error**2 * SCALE_ERROR_TIME

    def excess(lean: SX, variance: SX) -> SX:
        return fmax(sumsqr(lean) - LEAN_SIGMAS**2 * variance, 0)

    turning = fmax(tuning.gyro_noise**2, end.gyro_noise) + scale * sumsqr(end.gyro)
    turning += gap * GUESSED_GYRO_NOISE**2
    turning += excess(given.lean[ERROR.attitude], given.attitude_noise) / LEAN_RECOVERY
    pushing = fmax(tuning.accel_noise**2, end.accel_noise) + scale * sumsqr(end.accel)
    pushing += gap * GUESSED_ACCEL_NOISE**2
    pushing += excess(given.lean[ERROR.position], given.position_noise) / LEAN_RECOVERY**3
    rates = ERROR.join(
        position=pushing * dt**2 / 3,
        attitude=turning,
        velocity=pushing,
        gyro_bias=tuning.gyro_bias_walk**2,
        accel_bias=tuning.accel_bias_walk**2,
        marker_offset=tuning.offset_walk**2,
        marker_turn=tuning.turn_walk**2,
        delay=tuning.delay_walk**2,
    )
    return rates * dt


@cache
def predict_function() -> casadi.Function:
    """Move the filter from its `sample` to the `next` one."""
    given, following = Symbols(), SX.sym("next", SAMPLE.size)
    end = Sample.of(following).calibrated(given.mean)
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
    before = SX.sym("forces", FORCES.size)
    forces = before + dt / (dt + SMOOTHING_TIME) * (vertcat(end.accel, end.expected) - before)
    force = forces[FORCES.read]
    rate, acceleration = telling(end.gyro, TELLING_TURN), to_world @ force + inertial.FALL
    swinging = to_world @ casadi.sparsify(casadi.skew(rate)) * dt
    transition[ERROR.position, ERROR.marker_offset] = swinging
    # The delays are found against the model's force, since the reading's noise looks like motion.
    moving = telling_share(acceleration, TELLING_ACCELERATION) * dt
    transition[ERROR.position, ERROR.delay] = -moving * (to_world @ end.expected + inertial.FALL)
    transition[ERROR.attitude, ERROR.marker_turn] = swinging
    transition[ERROR.velocity, ERROR.marker_turn] = to_world @ casadi.skew(force) * dt
    transition[ERROR.velocity, ERROR.gyro_lag] = to_world @ casadi.cross(rate, end.expected) * dt
    covariance = transition @ given.covariance @ transition.T
    # Where the model's force is wrong, so are those rows, by as much as the delays are in doubt.
    misfit = fmax(sumsqr(force - forces[FORCES.expected]) - 2 * end.accel_noise / SMOOTHING_TIME, 0)
    misfit = fmin(misfit, LARGEST_MISFIT**2) * MISFIT_TIME * casadi.diag(given.covariance)
    noise = _process_noise(given, end, dt) + ERROR.join(
        position=misfit[ERROR.delay] * moving, velocity=misfit[ERROR.gyro_lag] * sumsqr(rate) * dt
    )
    outputs = {
        "new_mean": MEAN.join(**given.mean | motion._asdict()),
        "new_covariance": kalman.packed(covariance + casadi.diag(noise)),
        "new_sample": following,
        "new_forces": forces,
    }
    return function("ekf_predict", given.inputs | {"next": following, "forces": before}, outputs)


def telling_share(vector: SX, threshold: float) -> SX:
    """Near 0 for a vector shorter than the threshold, and near 1 for a longer one."""
    strength = sumsqr(vector) ** 2
    return strength / (strength + threshold**4)


def telling(vector: SX, threshold: float) -> SX:
    """The vector, faded out below the threshold."""
    return vector * telling_share(vector, threshold)


def _within_gate(innovation: SX, lean: SX, rate: SX, jitter: SX, spread: SX, gate: SX) -> SX:
    """A difference that built up slowly is the filter's own error, so only a jump fails.

    Whatever an error of the pose's stamp could explain is no jump either.
    """

    def unexplained(difference: SX) -> SX:
        shift = casadi.dot(difference, rate) / (sumsqr(rate) + 1e-12)
        return sumsqr(difference - rate * clip(shift, -GATE_SIGMAS * jitter, GATE_SIGMAS * jitter))

    jump = fmin(unexplained(innovation), unexplained(innovation - lean))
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


def _recent(given: Symbols, innovation: SX, used: SX) -> SX:
    """The lean, last innovation and scatter after one more pose."""
    change = innovation - given.last_innovation
    # Three axes of two poses make six variances. One is spare, so that chance raises nothing.
    seen = vertcat(sumsqr(change[ERROR.position]), sumsqr(change[ERROR.attitude])) / 7
    share = fmax(SCATTER_SHARE, 1 / (given.count + 4))
    scatter = given.scatter + share * (fmin(seen, 9 * given.noise) - given.scatter)
    lean = given.lean + LEAN_SHARE * (used * innovation - given.lean)
    scatter = fmin(scatter, LARGEST_SCATTER**2 * given.least_noise)
    return RECENT.join(lean=lean, innovation=innovation, scatter=scatter, count=given.count + 1)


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
    mean["delay"] = clip(mean["delay"], -LONGEST_DELAY, LONGEST_DELAY)
    mean["gyro_lag"] = clip(mean["gyro_lag"], -LONGEST_LAG, LONGEST_LAG)
    mean["position"] += (known["velocity"] + mean["velocity"]) / 2 * (mean["delay"] - given.delay)
    mean |= imu_pose(mean["position"], mean["attitude"], mean)
    return mean


@cache
def correct_function() -> casadi.Function:
    """Fuse a `pose`, laid out as `POSE`.

    Position and attitude are gated apart, so that a flipped pose still gives its position.
    """
    given, mount = Symbols(), Mounting()
    extra = symbols(pose=POSE.size, missed_turn=3, corrections=CORRECTIONS.stop)
    tuning, covariance, pose = given.tuning, given.covariance, POSE.split(extra["pose"])
    ahead = pose["time"] - given.sample.time - given.delay
    body = inertial.extrapolate(given.motion, given.sample, ahead)
    lagging = inertial.extrapolate(given.motion, given.sample, ahead + given.mean["gyro_lag"])
    body = body._replace(attitude=lagging.attitude)
    to_world = quaternion.to_matrix(body.attitude)
    lever, rate = to_world @ given.mean["marker_offset"], to_world @ given.sample.gyro
    expected = quaternion.multiply(body.attitude, given.mean["marker_turn"])
    seen = mount.body_attitude(pose["attitude"])
    innovation = vertcat(
        mount.body_position(pose["position"], expected) - body.position - lever,
        quaternion.to_rotation_vector(quaternion.multiply(seen, quaternion.conjugate(expected))),
    )
    speed = body.velocity + casadi.cross(rate, lever)
    jacobian = SX.eye(ERROR.size)[POSE_ERROR, :]
    jacobian[ERROR.position, ERROR.velocity] = SX.eye(3) * ahead
    pushed = telling(to_world @ given.sample.expected + inertial.FALL, TELLING_ACCELERATION)
    jacobian[ERROR.position, ERROR.delay] = -pushed * ahead
    jacobian[ERROR.attitude, ERROR.gyro_lag] = telling(rate, TELLING_RATE)
    jacobian[ERROR.attitude, ERROR.delay] = -telling(rate, TELLING_RATE)

    # A stamp's error moves the pose along the path, and a little off it where the path bends.
    jitter, pose_rate = pose["time_variance"], vertcat(speed, rate)
    bend = sumsqr(to_world @ given.sample.accel + inertial.FALL) * jitter**2
    noise = vertcat(*[given.position_noise + bend] * 3, *[given.attitude_noise] * 3)
    shared = jacobian @ covariance
    spread = shared @ jacobian.T + casadi.diag(noise)
    passed = [
        _within_gate(
            innovation[at], given.lean[at], pose_rate[at], casadi.sqrt(jitter), spread[at, at], gate
        )
        for at, gate in (
            (ERROR.position, tuning.position_gate),
            (ERROR.attitude, tuning.attitude_gate),
        )
    ]
    # A pose from far away may be another body's, whose attitude would pull the filter over.
    is_ours = casadi.logic_or(passed[0], sumsqr(innovation[ERROR.position]) < SMALL_JUMP**2)
    used = vertcat(*[passed[0]] * 3, *[passed[1] * is_ours] * 3)
    spread += jitter * pose_rate @ pose_rate.T + casadi.diag(if_else(used, 0, 1e30))
    whitened = _whiten(spread, casadi.horzcat(shared, pose_rate, used * innovation))
    gain, along, surprise = whitened[:, :-2], whitened[:, -2], whitened[:, -1]
    error = gain.T @ surprise
    mean = corrected(given, error)
    timely = innovation - pose_rate * jitter * casadi.dot(along, surprise)
    outputs = {
        "new_mean": MEAN.join(**mean),
        "new_covariance": kalman.packed(covariance - gain.T @ gain),
        "new_recent": _recent(given, timely, used),
        "new_missed_turn": extra["missed_turn"] + error[ERROR.attitude],
        "new_corrections": extra["corrections"] + error[CORRECTIONS],
        "position_innovation": innovation[ERROR.position],
        "attitude_innovation": innovation[ERROR.attitude],
        "verdict": vertcat(*passed, sumsqr(surprise) / 6, mean["delay"]),
    }
    return function("ekf_correct", given.inputs | extra | {"mounting": mount.vector}, outputs)
