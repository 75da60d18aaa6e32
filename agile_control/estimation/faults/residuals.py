"""Sets the motion that three poses show against what the IMU felt, in standard deviations.

The navigation filter follows the poses, so its own innovations hide a fault that builds up. These
parity relations rest on no estimate of the motion: a turn is compared with the gyro's, and an
acceleration with the accelerometer's. `FAULT` says how the sensors are supposed to be wrong.
"""

import math
from typing import Any

import casadi
import numpy as np
from casadi import SX, fmin, if_else, log, sumsqr, vertcat

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, quaternion
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.estimation.inertial import Sample
from agile_control.estimation.layouts import SAMPLE

# Healthy sensors' errors, as standard deviations. The test lets 3.2 of them pass for ever.
TURN_ERROR = math.radians(0.5)  # in a span; a smaller one does a flight no harm
BIAS_ERROR = 0.3  # m/s^2, of an accelerometer, until the poses have shown it
FORCE_ERROR = 0.07  # m/s^2, from then on
GAIN_ERROR = 0.02
MOUNTING_ERROR = 0.05  # rad between the IMU and the markers; also the share of a model's force
LEVER = 0.03  # m between them
SLOPE = 0.15  # rad, of what a vehicle stands on
WILD = 10.0  # times the usual spread, for readings that are wrong in no known way
FREEDOM = 10  # of Student's distribution, by which a wild residual counts little in a ranking

# A pose by the keys alone, with its time on the IMU's clock [s].
POSE = Layout(time=1, position=3, attitude=4)
# Standard deviations of a pose [m, rad], of its stamp, and of the latency [s].
SPREAD = Layout(position=1, attitude=1, time=1, latency=1)
# An IMU sample; the bias [m/s^2] that its track leaves out; how far vibration may shift the
# accelerometer [m/s^2]; and whether the rotors' thrust is measured.
KNOT = Layout(sample=SAMPLE.size, bias=3, aliasing=1, has_thrust=1)

# What a hypothesis may change. Matrices are in column order.
_SOUND: dict[str, Any] = {
    "lateness": 0.0,  # s, of the poses, beyond what is believed
    "imu": np.eye(3),  # from the IMU's axes to the body's
    "markers": np.eye(3),  # from the axes of the mocap's rigid body to the body's
    "world": np.eye(3),  # from the axes of the mocap's world to ours
    "positions": np.eye(3),  # what the positions show of a true move
    "attitudes": 1.0,  # what the attitudes show of a true turn
    "inverse": 0.0,  # 1 if they are from world to body
    "gyro_gain": 1.0,
    "accel_gain": 1.0,
    "wild_attitudes": 0.0,  # 1 for readings that are wrong in no known way
    "wild_positions": 0.0,
    "wild_accel": 0.0,
    "rotors": np.eye(4),  # from the thrusts of the outputs to those at our rotors' places
    "spin": 1.0,  # -1 if every rotor turns the other way
}
FAULT = Layout(**{name: np.size(value) for name, value in _SOUND.items()})


def fault(**changes: Any) -> Array:
    """A `FAULT` in which all else is sound."""
    return FAULT.pack(**{name: np.ravel(part, "F") for name, part in (_SOUND | changes).items()})


def _track_at(time: SX, start: Sample, end: Sample) -> tuple[SX, SX]:
    """The track's position and attitude between two samples, by Hermite's cubic."""
    step = end.time - start.time
    s = clip((time - start.time) / step, 0, 2)
    ends, slopes = (
        casadi.horzcat(*(vertcat(*parts(sample)) for sample in (start, end)))
        for parts in (
            lambda at: (at.track.position, at.track.attitude),
            lambda at: (at.track.velocity, quaternion.derivative(at.track.attitude, at.gyro)),
        )
    )
    track = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * s**2 * (3 - 2 * s)
    track += step * s * (1 - s) * (slopes @ vertcat(1 - s, -s))
    return track[:3], quaternion.normalised(track[3:])


def _mean(columns: SX) -> SX:
    return casadi.sum2(columns) / columns.size2()


def _scatter(columns: SX) -> SX:
    centred = columns - _mean(columns)
    return centred @ centred.T / columns.size2()


def _about(vector: SX) -> SX:
    """The covariance of a vector that is turned by an angle of unit variance."""
    return casadi.skew(vector) @ casadi.skew(vector).T


def _judged(
    residual: SX, covariance: SX, wild: SX | float = 0.0, freedom: float = FREEDOM
) -> tuple[SX, SX]:
    """A residual's squared length in sigmas, and its negative log-likelihood."""
    root, axes = casadi.chol(covariance), residual.numel()
    squares, width = sumsqr(casadi.solve(root.T, residual)), 1 + (WILD - 1) * wild
    cost = (freedom + axes) / 2 * log(1 + squares / (freedom * width**2))
    return squares, cost + log(casadi.det(root) * width**axes)


@recipe
def residuals_function() -> casadi.Function:
    """Judge three `poses` under a `fault`. `knots` lie before and after each of the `times`.

    It gives the `squares` of the turn's and the acceleration's residuals; the `surplus` force that
    the IMU felt; their `cost`, or negative log-likelihood; and the cost by the `vote` of the
    rotors' thrust, or of the floor while `standing`. `offset` is the usual surplus, and `doubt`
    the share of its first variance that is left.
    """
    given = symbols(poses=3 * POSE.size, times=3, knots=6 * KNOT.size, fault=FAULT.size)
    given |= symbols(spread=SPREAD.size, offset=3, doubt=1, standing=1, has_moved=1)
    span = _Span(given)
    turn, turn_cost = _turn(span)
    push, push_cost, vote, surplus = _acceleration(span, given)
    outputs = {"squares": vertcat(turn, push), "cost": turn_cost + push_cost, "vote": vote}
    return function("residuals", given, outputs | {"surplus": surplus})


class _Span:
    """What the sensors show between three poses, with the IMU's readings in the body frame."""

    def __init__(self, given: dict[str, SX]) -> None:
        self.wrong = wrong = FAULT.split(given["fault"])
        for name in ("imu", "markers", "world", "positions"):
            wrong[name] = casadi.reshape(wrong[name], 3, 3)
        self.spread, times = SPREAD.split(given["spread"]), given["times"]
        self.steps = early, late = times[1] - times[0], times[2] - times[1]
        # These take three positions to their second derivative.
        self.weights = 2 * vertcat(1 / early, -1 / early - 1 / late, 1 / late) / (early + late)
        poses = casadi.reshape(given["poses"], POSE.size, 3)
        self.positions, attitudes = poses[POSE.position, :], poses[POSE.attitude, :]
        attitudes[1:, :] *= 1 - 2 * wrong["inverse"]
        self.attitudes = casadi.horzsplit(attitudes)
        self.knots = knots = casadi.reshape(given["knots"], KNOT.size, 6)
        samples = [Sample.of(knot[KNOT.sample]) for knot in casadi.horzsplit(knots)]
        track = [_track_at(times[n], *samples[2 * n : 2 * n + 2]) for n in range(3)]
        path, (_, middle, last) = zip(*track, strict=True)
        by_gyro = wrong["imu"] / wrong["gyro_gain"]
        self.turn = by_gyro @ quaternion.to_rotation_vector(quaternion.between(middle, last))
        self.rates = by_gyro @ knots[SAMPLE.gyro, 2:]
        force = quaternion.unrotate(middle, casadi.horzcat(*path) @ self.weights)
        force += _mean(knots[KNOT.bias, :]) - given["offset"]
        self.force = wrong["imu"] @ force / wrong["accel_gain"]
        # The variance of the gyro's turn [rad^2].
        self.wander = _mean(knots[SAMPLE.gyro_noise, :]) * late / wrong["gyro_gain"] ** 2
        self.models = knots[SAMPLE.expected, :] - knots[SAMPLE.surplus, :]


def _turn(span: _Span) -> tuple[SX, SX]:
    wrong, spread = span.wrong, span.spread
    seen, felt = quaternion.between(*span.attitudes[1:]), wrong["markers"].T @ span.turn
    shown = quaternion.from_rotation_vector(wrong["attitudes"] * felt)
    missed = quaternion.to_rotation_vector(quaternion.between(shown, seen))
    # A sensor that is turned shows as much motion as the other. One that is still excuses nothing.
    shared = fmin(sumsqr(felt), sumsqr(quaternion.to_rotation_vector(seen)))
    variance = TURN_ERROR**2 + 2 * spread["attitude"] ** 2 + MOUNTING_ERROR**2 * shared
    variance += wrong["attitudes"] ** 2 * span.wander
    # A wrong latency shifts both ends of the turn alike, and jitter each by itself.
    rates = wrong["attitudes"] * wrong["markers"].T @ span.rates
    timing = (
        4 * spread["latency"] ** 2 * _scatter(rates) + spread["time"] ** 2 * rates @ rates.T / 2
    )
    return _judged(missed, variance * SX.eye(3) + timing, wrong["wild_attitudes"])


def _acceleration(span: _Span, given: dict[str, SX]) -> tuple[SX, SX, SX, SX]:
    wrong, spread, knots, force = span.wrong, span.spread, span.knots, span.force
    stride, standing, weight = span.steps[1], given["standing"], UP * GRAVITY
    to_world = wrong["world"] @ quaternion.to_matrix(span.attitudes[1]) @ wrong["markers"].T
    from_mocap = to_world.T @ wrong["world"]
    seen = span.positions @ span.weights
    by_poses = from_mocap @ seen + to_world.T @ weight
    # At rest, another body at rest is no explanation.
    shown = from_mocap @ if_else(standing, SX.eye(3), wrong["positions"]) @ from_mocap.T
    missed = from_mocap @ seen - shown @ (force - to_world.T @ weight)
    model = span.models @ casadi.DM([1, 1, 4, 4, 1, 1]) / 12  # as the derivative weighs them

    # Vibration is an excuse only as far as the accelerometer departs from the rotors. Another
    # body's poses make them race at take-off, so until the poses move they must side with those.
    departure = casadi.dot(force - model, quaternion.normalised(force - by_poses))
    has_thrust = knots[KNOT.has_thrust, 3]
    excuse = if_else(given["has_moved"], casadi.fabs(departure), has_thrust * departure / 2)
    variance = clip(excuse / 2, 0, knots[KNOT.aliasing, 5]) ** 2
    variance += given["doubt"] * BIAS_ERROR**2
    variance += GAIN_ERROR**2 * sumsqr(force - weight)
    variance += _mean(knots[SAMPLE.accel_noise, :]) * 2 / 3 / stride
    rate, swing = sumsqr(span.rates) / 4, 4 * casadi.trace(_scatter(span.rates))  # both squared
    variance += LEVER**2 * (rate**2 + swing / stride**2)
    covariance = variance * SX.eye(3) + (spread["latency"] / stride) ** 2 * _scatter(span.models)
    covariance += MOUNTING_ERROR**2 * (_about(force - weight) + given["doubt"] * _about(weight))
    # A wrong gain is only tried in steps.
    covariance += (wrong["accel_gain"] != 1) * MOUNTING_ERROR**2 * force @ force.T
    # A stamp's error moves its pose along the path.
    velocities = casadi.diff(span.positions, 1, 1) @ casadi.diag(1 / vertcat(*span.steps))
    velocities = from_mocap @ velocities @ casadi.DM([[1, 0.5, 0], [0, 0.5, 1]])
    jitter = spread["time"] * velocities @ casadi.diag(span.weights)
    of_poses = jitter @ jitter.T + (
        sumsqr(span.weights) * spread["position"] ** 2 + FORCE_ERROR**2
    ) * SX.eye(3)
    tilt = spread["attitude"] ** 2 + spread["time"] ** 2 * rate + span.wander / 3
    covariance += tilt * _about(force)
    is_wild = casadi.fmax(wrong["wild_positions"], wrong["wild_accel"])
    squares, cost = _judged(missed, shown @ covariance @ shown.T + of_poses, is_wild)

    unmodelled = if_else(wrong["wild_accel"], by_poses, force) - model
    of_model = MOUNTING_ERROR**2 * (GRAVITY**2 + sumsqr(model)) * SX.eye(3)
    # A push or a wrong mass is no rarity, so the rotors' vote is limited.
    by_rotors = _judged(unmodelled, of_model + wrong["wild_accel"] * of_poses, freedom=3)[1]
    by_floor = _judged(to_world[2, :].T - UP, SLOPE**2 * SX.eye(3))[1]
    return squares, cost, if_else(standing, by_floor, has_thrust * by_rotors), force - by_poses
