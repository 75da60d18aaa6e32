"""What the rotors and the air tell the Kalman filter: they must explain the force that is felt.

With poses, that teaches the filter how the vehicle departs from its file. Sideways, the centre of
gravity feels only drag, so a side force that grows with the thrust is a tilt of the thrust axis.
And turning pushes an IMU by as much as it lies off the centre of gravity.

Without poses, the same measurement corrects the motion. Under vibration, an accelerometer that is
integrated through one hard brake is wrong by 0.4 m/s, and the model has other errors. And a wrong
velocity makes the model expect a drag that is not felt.
"""

import casadi
from casadi import DM, SX, diag, fmax, if_else, sumsqr, vertcat

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import GRAVITY, air, kalman, quaternion
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import length
from agile_control.core.model.vehicle import Vehicle
from agile_control.estimation import ekf
from agile_control.estimation.layouts import ERROR, MEAN, RECENT, SUMS

# How far each coefficient may be from the file's, at first.
SIGMAS = ERROR.pack(gain=0.3, drag=0.2, rotor_drag=0.2, body_drag=0.01, lift=0.01)
FIRST_GUST = 3.0  # m/s^2: a flight may begin in the air, and in a strong wind
GUST, GUST_BY_SPEED = 0.15, DM([0.02, 0.02, 0.06])  # m/s^2 at rest, and 1/s along each body axis
TELLING_TURNING = 2.0  # rad/s^2; less could be the gyro's noise
GROUND_EFFECT = 3.0  # arms above the floor, within which the rotors give more thrust


def _explained(mean: dict[str, SX], flow: SX, thrust: SX, swinging: SX, vehicle: Vehicle) -> SX:
    """The specific force [m/s^2] at the IMU, for a velocity [m/s] in its frame."""
    turn = quaternion.multiply(mean["marker_turn"], vertcat(1, mean["thrust_axis"] / 2, 0))
    flow, faster = quaternion.unrotate(turn, flow), casadi.sqrt(thrust / GRAVITY) - 1
    slope = (mean["drag"] + mean["rotor_drag"] * faster)[[0, 0, 1]]
    force = air.force(flow, vehicle.mass * thrust, vehicle) / vehicle.mass
    force -= (slope + mean["body_drag"] * length(flow)) * flow
    force += UP * (thrust * (1 + mean["gain"]) + mean["lift"] * sumsqr(flow[:2]))
    outside = quaternion.unrotate(mean["attitude"], mean["gust"])
    return quaternion.rotate(turn, force) + outside - swinging @ mean["centre"]


@recipe
def force_function() -> casadi.Function:
    """Fuse the mean force since the last call, if the vehicle `flies`."""
    given, vehicle, extra = ekf.Symbols(), Vehicle(), symbols(sums=SUMS.size, flies=1)
    mean, recent, to_world = given.mean, given.recent, given.to_world
    span = extra["sums"][SUMS.time]
    means = SUMS.split(extra["sums"] / span)
    has_thrust = means["thrust"] > 0
    thrust = fmax(if_else(has_thrust, means["thrust"], means["force"][2]), 1e-3)
    turning = (given.sample.gyro - extra["sums"][SUMS.first_rate]) / span
    squares = kalman.unpacked(means["squares"], 3)
    swinging = casadi.skew(ekf.telling(turning, TELLING_TURNING))
    swinging += squares - casadi.trace(squares) * SX.eye(3)

    def miss(trial: dict[str, SX]) -> SX:
        flow = quaternion.unrotate(trial["attitude"], trial["velocity"])
        flow += means["flow"] - quaternion.unrotate(mean["attitude"], mean["velocity"])
        felt = means["force"] + mean["accel_bias"] - trial["accel_bias"]
        felt += UP * (mean["accel_gain"] - trial["accel_gain"]) * (thrust - GRAVITY)
        return felt - _explained(trial, flow, thrust, swinging, vehicle)

    innovation, rows = miss(mean), -ekf.slopes(given, miss)

    # A push that lasts must stay a gust, or it would pass for the drag of a wrong velocity.
    noise = means["noise"] / span
    usual = GUST**2 + GUST_BY_SPEED**2 * sumsqr(means["flow"])
    kept = casadi.exp(-span / ekf.GUST_TIME)
    growth = fmax(usual, (to_world.T @ mean["gust"]) ** 2) * (1 - kept**2)
    expected = casadi.sum2((rows @ given.covariance) * rows) + noise
    # A miss that chance does not explain is a push or a touch.
    pushed = extra["flies"] * fmax(innovation**2 - ekf.GATE_SIGMAS**2 * expected, 0)
    covariance = given.covariance + diag(SX(DM(ekf.WALK * SIGMAS) ** 2)) * span
    covariance[ERROR.gust, ERROR.gust] += to_world @ diag(growth + pushed) @ to_world.T

    # Since the last pose, the accelerometer's noise has gone into the motion as well. Without the
    # position's share, the covariance would not stay positive.
    is_blind = recent["coasted"] > ekf.COASTING + span
    shared = SX(ERROR.size, 3)
    shared[ERROR.velocity, :] = -is_blind * to_world * noise * span
    shared[ERROR.position, :] = shared[ERROR.velocity, :] * span / 2
    whole = casadi.blockcat(covariance, shared, shared.T, noise * SX.eye(3))
    height = mean["position"][2] - casadi.sqrt(covariance[2, 2]) * is_blind
    is_clear = height > GROUND_EFFECT * casadi.hypot(vehicle.arm_x, vehicle.arm_y)
    used = extra["flies"] * vertcat(1, 1, has_thrust * is_clear)
    rows = casadi.horzcat(rows, SX.eye(3))
    after = kalman.update(SX(ERROR.size + 3, 1), whole, rows, innovation, 0.0, used=used)

    # With poses, the model's errors must not spoil what they show. Without, a wrong velocity must
    # not spoil the model.
    error, learned = after.mean[: ERROR.size], after.covariance[: ERROR.size, : ERROR.size]
    sensed, modelled = ERROR.span("position", "latency"), ERROR.span("drag", "lift")
    for part, learns in ((sensed, is_blind), (modelled, 1 - is_blind)):
        error[part] *= learns
        learned[part, part] = covariance[part, part] + learns * (learned - covariance)[part, part]
    following, fading = ekf.corrected(given, error), SX.eye(ERROR.size)
    following["gust"] *= kept
    fading[ERROR.gust, ERROR.gust] *= kept
    recent["unshown"] += following["position"] - mean["position"]
    outputs = {
        "next_mean": MEAN.join(**following),
        "next_covariance": kalman.packed(fading @ learned @ fading),
        "next_recent": RECENT.join(**recent),
        "next_sums": SUMS.join(first_rate=given.sample.gyro),
    }
    return function("ekf_force", given.inputs | extra | {"vehicle": vehicle.vector}, outputs)
