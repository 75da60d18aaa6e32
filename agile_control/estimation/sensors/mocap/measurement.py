"""What a pose tells the Kalman filter: its innovation, its gate, and the body's pose by it."""

import casadi
from casadi import SX, fmax, fmin, sumsqr, vertcat

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import kalman, quaternion
from agile_control.core.model.filters import clip
from agile_control.estimation import ekf, inertial
from agile_control.estimation.ekf import GATE_SIGMAS, TELLING_RATE, Symbols, telling
from agile_control.estimation.inertial import FALL, Motion
from agile_control.estimation.layouts import ERROR, MEAN, POSE, RECENT
from agile_control.estimation.sensors.mounting import Mounting

LEAN_SHARE = 0.2  # of each innovation in their running mean
SMALL_JUMP = 0.25  # m; following one of these is safer than coasting
NOISE_TIME, FEWEST_POSES, MOST_POSES = 0.3, 10, 50  # s, and poses, over which noise is measured
NOISIEST = 0.2, 0.1  # m and rad; no source that is worse can be flown on
POSE_ERROR = ERROR.span("position", "attitude")


def _within_gate(innovation: SX, lean: SX, rate: SX, jitter: SX, spread: SX, gate: SX) -> SX:
    """A difference that built up slowly is the filter's own error, so only a jump fails.

    Whatever an error of the pose's stamp could explain is no jump either.
    """

    def unexplained(difference: SX) -> SX:
        shift = casadi.dot(difference, rate) / (sumsqr(rate) + 1e-12)
        return sumsqr(difference - rate * clip(shift, -GATE_SIGMAS * jitter, GATE_SIGMAS * jitter))

    jump = fmin(unexplained(innovation), unexplained(innovation - lean))
    return jump < gate**2 + GATE_SIGMAS**2 * casadi.trace(spread)


def _recent(given: Symbols, pose: dict[str, SX], innovation: SX, rate: SX) -> dict[str, SX]:
    """What the poses have shown of their noise, after one more.

    It is measured by the innovations' second difference, in which no drift of theirs or ours shows.
    What the jitter of the stamps may have caused is left out.
    """
    recent, jitter, seen = given.recent, pose["time_variance"], []
    change = innovation - recent["innovation"]
    for at, noise in zip(
        (ERROR.position, ERROR.attitude), casadi.vertsplit(given.noise), strict=True
    ):
        bend = change[at] - recent["change"][at]
        along = jitter / (jitter * sumsqr(rate[at]) + noise)
        across = sumsqr(bend) - along * casadi.dot(bend, rate[at]) ** 2
        # It has six times the variance. One is spare, for the filter's own share of it.
        seen.append(across / (7 * (3 - along * sumsqr(rate[at]))))
    poses = clip(NOISE_TIME / (pose["time"] - recent["time"]), FEWEST_POSES, MOST_POSES)
    share = (recent["count"] >= 2) / fmin(poses, fmax(recent["count"] - 1, 1))
    # One jump must not open the gate for the next.
    most = fmin(ekf.LIKELY_SIGMAS**2 * _noise(given), casadi.DM(NOISIEST) ** 2)
    return recent | {
        "innovation": innovation,
        "change": change,
        "scatter": recent["scatter"] + share * (fmin(vertcat(*seen), most) - recent["scatter"]),
        "count": recent["count"] + 1,
        "time": pose["time"],
    }


def _noise(given: Symbols) -> SX:
    """The variances of position and attitude. The first poses may be as noisy as any."""
    return fmax(given.noise, casadi.DM(NOISIEST) ** 2 * 0.25 ** (given.recent["count"] + 1))


@recipe
def correct_function() -> casadi.Function:
    """Fuse a `pose`, laid out as `POSE`.

    Position and attitude are gated apart, so that a flipped pose still gives its position.
    A pose that is not `heard` is only compared.
    """
    given, mount = Symbols(), Mounting()
    extra = symbols(pose=POSE.size, missed_turn=3, heard=1)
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
    pushed = telling(to_world @ given.sample.expected + FALL, ekf.TELLING_ACCELERATION)
    jacobian[ERROR.position, ERROR.delay] = -pushed * ahead
    jacobian[ERROR.attitude, ERROR.gyro_lag] = telling(rate, TELLING_RATE)
    jacobian[ERROR.attitude, ERROR.delay] = -telling(rate, TELLING_RATE)

    # A stamp's error moves the pose along the path, and a little off it where the path bends.
    jitter, pose_rate = pose["time_variance"], vertcat(speed, rate)
    bend = sumsqr(to_world @ given.sample.accel + FALL) * jitter**2
    noise, lean = _noise(given), given.recent["lean"]
    noise = vertcat(*[noise[0] + bend] * 3, *[noise[1]] * 3)
    spread = jacobian @ covariance @ jacobian.T + casadi.diag(noise)
    passed = [
        _within_gate(
            innovation[at], lean[at], pose_rate[at], casadi.sqrt(jitter), spread[at, at], gate
        )
        for at, gate in (
            (ERROR.position, tuning.position_gate),
            (ERROR.attitude, tuning.attitude_gate),
        )
    ]
    # A pose from far away may be another body's, whose attitude would pull the filter over.
    is_ours = casadi.logic_or(passed[0], sumsqr(innovation[ERROR.position]) < SMALL_JUMP**2)
    used = extra["heard"] * vertcat(*[passed[0]] * 3, *[passed[1] * is_ours] * 3)
    noise = casadi.diag(noise) + jitter * pose_rate @ pose_rate.T
    error, covariance, residual, along = kalman.update(
        SX(ERROR.size, 1), covariance, jacobian, innovation, noise, used=used, signatures=pose_rate
    )
    residual *= used
    mean = ekf.corrected(given, error)
    timely = innovation - pose_rate * jitter * casadi.dot(along, residual)
    recent = _recent(given, pose, innovation, pose_rate)
    recent["lean"] = lean + LEAN_SHARE * (used * timely - lean)
    for name in ("coasted", "unshown"):
        recent[name] *= 1 - used[0]
    outputs = {
        "next_mean": MEAN.join(**mean),
        "next_covariance": kalman.packed(covariance),
        "next_recent": RECENT.join(**recent),
        "next_missed_turn": extra["missed_turn"] + error[ERROR.attitude],
        "position_innovation": innovation[ERROR.position],
        "attitude_innovation": innovation[ERROR.attitude],
        "verdict": vertcat(*passed, sumsqr(residual) / 6, mean["delay"]),
    }
    return function("ekf_correct", given.inputs | extra | {"mounting": mount.vector}, outputs)


@recipe
def body_pose_function() -> casadi.Function:
    """The position and attitude that a `pose` gives the body at the filter's `sample`."""
    given, mount, pose = Symbols(), Mounting(), SX.sym("pose", POSE.size)
    seen = mount.body_attitude(pose[POSE.attitude])
    origin = mount.body_position(pose[POSE.position], seen)
    position, attitude = ekf.imu_pose(origin, seen, given.mean).values()
    since = given.sample.time + given.delay - pose[POSE.time]
    moved = inertial.extrapolate(
        Motion(position, attitude, given.motion.velocity), given.sample, since
    )
    behind = quaternion.from_rotation_vector(-given.sample.gyro * given.mean["gyro_lag"])
    moved = moved._replace(attitude=quaternion.multiply(moved.attitude, behind))
    acceleration = quaternion.rotate(moved.attitude, given.sample.expected) + FALL
    rate = quaternion.rotate(moved.attitude, given.sample.gyro)
    outputs = {
        "position": moved.position,
        "attitude": moved.attitude,
        "seen_position": origin,
        "seen_attitude": seen,
        "expected_attitude": quaternion.multiply(
            inertial.extrapolate(given.motion, given.sample, -since).attitude,
            given.mean["marker_turn"],
        ),
        "time_shift": ERROR.join(
            attitude=telling(rate, TELLING_RATE),
            velocity=telling(acceleration, ekf.TELLING_ACCELERATION),
            delay=1,
            latency=1,
        ),
    }
    inputs = given.inputs | {"pose": pose, "mounting": mount.vector}
    return function("ekf_body_pose", inputs, outputs)
