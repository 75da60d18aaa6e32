"""What is read out of the Kalman filter: the mean to believe, and the present."""

from functools import cache

import casadi
from casadi import SX, fmax, fmin

from agile_control.core.codegen import function, symbols
from agile_control.estimation import ekf, inertial
from agile_control.estimation.inertial import Motion, Sample
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, SAMPLE

LONGEST_IMU_LAG = 0.008  # s; an IMU that seems much later shows a mocap clock that is behind
# The controller answers the accelerometer's noise with thrust, which biases the learned lag.
LAG_BIAS = 0.04  # s for each m/s^2/sqrt(Hz)
DELAY_EVIDENCE, MOUNTING_EVIDENCE = 4.0, 3.0  # sigmas from the keys at which a lesson half counts


def doubt(off: SX, variance: SX, evidence: float) -> SX:
    """Near 1 while a learned departure from a key could be chance, and near 0 once it cannot."""
    return 1 / (1 + (off**2 / (evidence**2 * (variance + 1e-20))) ** 8)


@cache
def believed_function() -> casadi.Function:
    """The mean, conditioned on each key for as long as the evidence does not speak against it.

    A millisecond of doubt in the delay is 2 cm at 20 m/s, and in a hover a tilt of the markers
    looks like a bias. So what the motion has not shown is held at its key. `holds` says how
    firmly, from 0 to 1; the caller moves it to `earned_holds` slowly, so that no estimate jumps.
    """
    given, jitters, noise = ekf.Symbols(), SX.sym("jitters"), SX.sym("noise")
    off = ERROR.join(
        delay=given.delay - given.tuning.delay,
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
    holds = SX.sym("holds", len(tests))
    shift, covariance, earned = SX.zeros(ERROR.size), given.covariance, []
    for (at, evidence, applies), held in zip(tests, casadi.vertsplit(holds), strict=True):
        column, left = covariance[:, at], off[at] + shift[at]
        earned.append(applies * doubt(left, column[at] + unmodelled[at], evidence))
        weight = held / (column[at] + 1e-20)
        shift -= column * (weight * left)
        covariance = covariance - column @ (weight * column).T
    outputs = {
        "believed": MEAN.join(**ekf.corrected(given, shift)),
        "at": given.inputs["sample"],
        "earned_holds": casadi.vertcat(*earned),
    }
    inputs = given.inputs | {"jitters": jitters, "noise": noise, "holds": holds}
    return function("ekf_believed", inputs, outputs)


@cache
def present_function() -> casadi.Function:
    """The `believed` mean, carried from the sample that it holds `at` to the `newest`."""
    given = symbols(believed=MEAN.size, at=SAMPLE.size, newest=SAMPLE.size)
    given |= symbols(missed_turn=3, imu_delay=1)
    mean, newest = MEAN.split(given["believed"]), Sample.of(given["newest"])
    motion = inertial.carry(Motion.of(given["believed"]), Sample.of(given["at"]), newest)
    # Only differences of delay can be learned. Take the least that leaves no sensor early.
    stamped = mean["delay"] + given["imu_delay"]
    lag = given["imu_delay"] + fmax(fmin(-stamped, 2 * LONGEST_IMU_LAG + stamped), 0)
    lag = fmax(lag, -mean["gyro_lag"])
    newest = newest.calibrated(mean)
    mean |= inertial.extrapolate(motion, newest, lag)._asdict() | {"delay": stamped}
    mean["attitude"] = inertial.extrapolate(motion, newest, lag + mean["gyro_lag"]).attitude
    outputs = {
        "estimate": ESTIMATE.join(**mean, missed_turn=given["missed_turn"]),
        "next_missed_turn": SX.zeros(3),
    }
    return function("ekf_present", given, outputs)
