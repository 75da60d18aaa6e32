"""What is read out of the Kalman filter: the mean to believe, the present, and the airframe."""

import casadi
from casadi import SX, fmax, fmin, vertcat

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.estimation import ekf, inertial
from agile_control.estimation.inertial import Motion, Sample, swing
from agile_control.estimation.layouts import ERROR, ESTIMATE, SAMPLE, SENSED, SMOOTHED
from agile_control.estimation.sensors import mounting

LONGEST_IMU_LAG = 0.008  # s; an IMU that seems much later shows a mocap clock that is behind
# The controller answers the accelerometer's noise with thrust, which biases the learned lag.
LAG_BIAS = 0.04  # s for each m/s^2/sqrt(Hz)
# Sigmas from the keys at which a lesson half counts
DELAY_EVIDENCE, MOUNTING_EVIDENCE, FRAME_EVIDENCE = 4.0, ekf.LIKELY_SIGMAS, 2.0
LESSON_SHARE, NOISE_SHARE = 0.2, 0.02  # of the way, at each review

# How firmly each key is held, from 0 to 1. The gyro's lag is tried before the delay, or after.
HOLDS = Layout(lag_first=1, delay=1, lag=1, mounting=6)
# Where the airframe lies in the markers' body frame.
FRAME = Layout(tilt=2, origin=3)
BODY = Layout(position=3, attitude=4, velocity=3, body_rate=3, specific_force=3)
# These are fields of `State`, too.
SENSORS = Layout(
    gyro_bias=3, accel_bias=3, imu_rotation=4, imu_position=3, marker_rotation=4, marker_position=3
)


def doubt(off: SX, variance: SX, evidence: float) -> SX:
    """Near 1 while a learned departure from a key could be chance, and near 0 once it cannot."""
    return 1 / (1 + (off**2 / (evidence**2 * (variance + 1e-20))) ** 8)


def _held(given: ekf.Symbols, holds: SX, jitters: SX, noise: SX) -> tuple[SX, SX]:
    """The error that conditions the mean on the keys, and the `holds` that the keys still earn.

    A millisecond of doubt in the delay is 2 cm at 20 m/s, and in a hover a tilt of the markers
    looks like a bias. So what the motion has not shown is held at its key.
    """
    off = ERROR.join(
        slip=given.mean["slip"],
        delay=given.delay - given.mean["slip"] - given.tuning.delay,
        gyro_lag=given.mean["gyro_lag"],
        marker_turn=2 * given.mean["marker_turn"][1:],
        marker_offset=given.mean["marker_offset"],
    )
    # A pose that seems late is more likely to be late than a gyro is to be early. And stamps that
    # jitter were given on arrival, so a delay of zero is no longer to be expected.
    pose_is_late = off[ERROR.delay] > off[ERROR.gyro_lag]
    unset = jitters * (given.tuning.delay <= 0)
    tests = [
        (ERROR.gyro_lag, DELAY_EVIDENCE, pose_is_late),
        (ERROR.delay, DELAY_EVIDENCE, 1 - unset * pose_is_late),
        (ERROR.gyro_lag, DELAY_EVIDENCE, 1),
        *((at, MOUNTING_EVIDENCE, 1) for at in ERROR.indices("marker_turn", "marker_offset")),
    ]
    unmodelled = ERROR.join(gyro_lag=noise * LAG_BIAS**2)
    # From here on, the error of the delay is that of its part at the start.
    apart = SX.eye(ERROR.size)
    apart[ERROR.delay, ERROR.slip] = -1
    shift, covariance, earned = SX.zeros(ERROR.size), apart @ given.covariance @ apart.T, []
    # A slip shows at once, and holding on to none would be the jump.
    tests.insert(0, (ERROR.slip, DELAY_EVIDENCE, 1))
    for (at, evidence, applies), held in zip(tests, [None, *casadi.vertsplit(holds)], strict=True):
        column, left = covariance[:, at], off[at] + shift[at]
        earned.append(applies * doubt(left, column[at] + unmodelled[at], evidence))
        weight = (earned.pop() if held is None else held) / (column[at] + 1e-20)
        shift -= column * (weight * left)
        covariance = covariance - column @ (weight * column).T
    shift[ERROR.delay] += shift[ERROR.slip]
    return shift, vertcat(*earned)


@recipe
def believed_function() -> casadi.Function:
    """The mean, held to each key for as long as the evidence does not speak against it."""
    given, holds = ekf.Symbols(), SX.sym("holds", HOLDS.size)
    believed = ekf.corrected(given, _held(given, holds, SX(0), SX(0))[0])
    believed["position"] -= given.recent["unshown"]
    outputs = {
        "believed": SENSED.join(**{name: believed[name] for name in SENSED.sizes}),
        "at": given.inputs["sample"],
    }
    return function("ekf_believed", given.inputs | {"holds": holds}, outputs)


@recipe
def present_function() -> casadi.Function:
    """The `believed` mean, carried from the sample that it holds `at` to the `newest`."""
    given = symbols(believed=SENSED.size, at=SAMPLE.size, newest=SAMPLE.size)
    given |= symbols(missed_turn=3, imu_delay=1)
    mean, newest = SENSED.split(given["believed"]), Sample.of(given["newest"])
    motion = inertial.carry(Motion.of(given["believed"]), Sample.of(given["at"]), newest)
    # Only differences of delay can be learned. Take the least that leaves no sensor early.
    stamped = mean["delay"] + given["imu_delay"]
    first = stamped - mean["slip"]
    lag = given["imu_delay"] + fmax(fmin(-first, 2 * LONGEST_IMU_LAG + first), 0)
    lag = fmax(lag, -mean["gyro_lag"])
    newest = newest.calibrated(mean)
    mean |= inertial.extrapolate(motion, newest, lag)._asdict() | {"delay": stamped}
    mean["attitude"] = inertial.extrapolate(motion, newest, lag + mean["gyro_lag"]).attitude
    outputs = {
        "estimate": ESTIMATE.join(**mean, missed_turn=given["missed_turn"]),
        "next_missed_turn": SX.zeros(3),
    }
    return function("ekf_present", given, outputs)


def _shown_frame(given: ekf.Symbols) -> SX:
    """The thrust axis and the centre of gravity, as far as they have been shown."""
    mean, spread = given.mean, casadi.diag(given.covariance)
    origin = quaternion.unrotate(mean["marker_turn"], mean["centre"] - mean["marker_offset"])
    learned = FRAME.join(tilt=mean["thrust_axis"], origin=origin)
    variance = FRAME.join(
        tilt=spread[ERROR.thrust_axis], origin=spread[ERROR.centre] + spread[ERROR.marker_offset]
    )
    return learned * (1 - doubt(learned, variance, FRAME_EVIDENCE))


@recipe
def review_function() -> casadi.Function:
    """Move the `holds` and the `frame` slowly, so that no estimate jumps, and give the sigmas."""
    given = ekf.Symbols()
    extra = symbols(holds=HOLDS.size, frame=FRAME.size, furthest=FRAME.size, body=BODY.size)
    extra |= symbols(jitters=1, accel_noise=2)
    # The accelerometer's: its mean, and the most that has lasted
    noise, most = casadi.vertsplit(extra["accel_noise"])
    noise += NOISE_SHARE * (fmin(given.sample.accel_noise, inertial.GUESSED_ACCEL_NOISE**2) - noise)
    most = fmax(most, noise)
    earned = _held(given, extra["holds"], extra["jitters"], most)[1]
    shown = clip(_shown_frame(given), -extra["furthest"], extra["furthest"])
    sigmas = ERROR.split(casadi.sqrt(casadi.fabs(casadi.diag(given.covariance))))
    untimely = extra["body"][BODY.velocity] * sigmas["delay"]
    outputs = {
        "next_accel_noise": vertcat(noise, most),
        "next_holds": extra["holds"] + LESSON_SHARE * (earned - extra["holds"]),
        "next_frame": extra["frame"] + LESSON_SHARE * (shown - extra["frame"]),
        "position_sigma": casadi.sqrt(sigmas["position"] ** 2 + untimely**2),
        "attitude_sigma": sigmas["attitude"],
        "velocity_sigma": sigmas["velocity"],
        "delay_sigma": sigmas["delay"],
        "pose_noise": casadi.sqrt(given.noise),
    }
    return function("ekf_review", given.inputs | extra, outputs)


def _placed(mean: dict[str, SX], frame: SX) -> tuple[SX, SX, SX]:
    """The airframe's turn and origin in the IMU's body frame, and the markers' turn in it.

    It takes its heading from the IMU, which is bolted to it, while markers are lined up by eye.
    """
    tilted = quaternion.multiply(mean["marker_turn"], vertcat(1, frame[FRAME.tilt] / 2, 0))
    x, y, z = casadi.vertsplit(quaternion.body_z(quaternion.normalised(tilted)))
    turn = quaternion.normalised(vertcat(1 + z, -y, x, 0))
    origin = mean["marker_offset"] + quaternion.rotate(mean["marker_turn"], frame[FRAME.origin])
    return turn, origin, quaternion.multiply(quaternion.conjugate(turn), mean["marker_turn"])


@recipe
def body_function() -> casadi.Function:
    """Move an estimate to the airframe."""
    given = symbols(estimate=ESTIMATE.size, smoothed=SMOOTHED.size, frame=FRAME.size, dt=1)
    given |= symbols(last_rate=3)
    mean, read = ESTIMATE.split(given["estimate"]), SMOOTHED.split(given["smoothed"])
    mount = mounting.Mounting()
    turn, origin, from_markers = _placed(mean, given["frame"])
    to_body = quaternion.to_matrix(turn).T
    rate, attitude = read["gyro"] - mean["gyro_bias"], mean["attitude"]
    turning = (read["gyro"] - given["last_rate"]) / given["dt"]
    body = BODY.join(
        position=mean["position"] + quaternion.rotate(attitude, mean["marker_offset"]),
        attitude=quaternion.multiply(attitude, turn),
        velocity=mean["velocity"] + quaternion.rotate(attitude, casadi.cross(rate, origin)),
        body_rate=to_body @ rate,
        specific_force=to_body
        @ (read["accel"] - mean["accel_bias"] + swing(rate, turning, origin)),
    )
    sensors = SENSORS.join(
        gyro_bias=to_body @ mean["gyro_bias"],
        accel_bias=to_body @ mean["accel_bias"],
        imu_rotation=quaternion.multiply(quaternion.conjugate(turn), mount.imu_rotation),
        imu_position=to_body @ (mount.imu_position - origin),
        marker_rotation=quaternion.multiply(from_markers, mount.marker_rotation),
        marker_position=quaternion.rotate(
            from_markers, mount.marker_position - given["frame"][FRAME.origin]
        ),
    )
    outputs = {"body": body, "sensors": sensors, "next_last_rate": read["gyro"]}
    return function("ekf_body", given | {"mounting": mount.vector}, outputs)
