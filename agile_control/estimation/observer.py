"""Learn in flight how the vehicle differs from its file, and what pushes on it.

The accelerometer is explained by a thrust gain, drag and lift coefficients, and a force that is
steady in the world frame. Telling these apart matters, because each turns differently over the
next second. Only measured rotor speeds go in, so saturation cannot wind anything up.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, SX, diag, exp, fmax, fmin, horzcat, if_else, sqrt, sum1, sumsqr, vertcat

from agile_control.estimation.motors import Rotors
from agile_control.messages.fields import Array
from agile_control.model import GRAVITY, dynamics, quaternion, residual
from agile_control.model.belief import STATE, Belief
from agile_control.model.dynamics import UP
from agile_control.model.filters import butterworth, clip
from agile_control.model.layout import Layout
from agile_control.model.vehicle import Vehicle

# Departures from the file, all over the mass: thrust gain; drag on x and y together, on x against
# y, and on z [1/s]; lift [1/m]; force [m/s^2].
SPREAD = DM([0.25, 0.2, 0.02, 0.3, 0.008, 0.5, 0.5, 0.5])
DRIFT = SPREAD[:5] / 20  # over a second, for all but the force
NOISE_DENSITY = 0.002  # (m/s^2)^2 s: vibration, and all that the model leaves out
SURPRISE_TIME = 0.02  # s over which the innovation is averaged
SURPRISE_FLOOR = 0.6  # m/s^2; a larger mean innovation is taken as a jump in the force
GAIN_RANGE = (0.4, 2.0)

# The centre of gravity along x and y over the arm length, then a torque over arm times weight.
BALANCE_SPREAD = DM([0.1, 0.1, 0.01, 0.01])
BALANCE_DRIFT = DM([0.002, 0.002, 0.03, 0.03])
BALANCE_NOISE_DENSITY = 1e-5

MEMORY = Layout(
    mean=8,
    covariance=64,
    surprise=3,
    balance=4,
    balance_covariance=16,
    residual=residual.MEMORY,
    collective=2,
)


class Observed(NamedTuple):
    """What the observer knows after one more sample."""

    memory: SX
    belief: SX
    force: SX  # N, world: all that the file does not explain
    torque: SX  # N m, body: likewise
    thrust_share: SX  # the greatest specific thrust, over the file's


def fresh_memory() -> Array:
    """What an observer knows before take-off."""
    return MEMORY.pack(
        covariance=np.diag(SPREAD.full().ravel() ** 2).ravel(),
        balance_covariance=np.diag(BALANCE_SPREAD.full().ravel() ** 2).ravel(),
    )


def _correct(mean: SX, covariance: SX, regressors: SX, measured: SX, noise: SX) -> tuple[SX, SX]:
    """A Kalman correction by independent measurements, one at a time."""
    for i in range(measured.numel()):
        row = regressors[i, :]
        spread = covariance @ row.T
        variance = row @ spread + noise
        mean = mean + spread * ((measured[i] - row @ mean) / variance)
        covariance = casadi.triu2symm(casadi.triu(covariance - spread @ (spread.T / variance)))
    return mean, covariance


def _learn_force(
    known: dict[str, SX], regressors: SX, unexplained: SX, bandwidth: SX, dt: SX
) -> None:
    """Update the translational part of `known`."""
    mean, covariance = known["mean"], casadi.reshape(known["covariance"], 8, 8)
    innovation = unexplained - regressors @ mean
    known["surprise"] += (1 - exp(-dt / SURPRISE_TIME)) * (innovation - known["surprise"])
    # A gust or a push goes to the force, so that it does not spoil the learnt coefficients.
    jump = fmax(sumsqr(known["surprise"]) - SURPRISE_FLOOR**2, 0) / SURPRISE_TIME
    growth = vertcat(DRIFT**2, DM.ones(3) * (bandwidth**2 * NOISE_DENSITY + jump))
    # Coefficients that the flight does not excite grow no more uncertain than they began.
    growth[:5] *= diag(covariance)[:5] < SPREAD[:5] ** 2
    mean, covariance = _correct(
        mean, covariance + diag(growth * dt), regressors, unexplained, NOISE_DENSITY / dt
    )
    mean[0] = clip(mean[0], GAIN_RANGE[0] - 1, GAIN_RANGE[1] - 1)
    known["mean"], known["covariance"] = mean, casadi.vec(covariance)


def _learn_balance(known: dict[str, SX], load: SX, torque: SX, dt: SX) -> None:
    """Update the centre of gravity from the torque that goes with the thrust; both unitless."""
    regressors = horzcat(vertcat(horzcat(0, -load), horzcat(load, 0)), SX.eye(2))
    covariance = casadi.reshape(known["balance_covariance"], 4, 4)
    jump = sumsqr(torque - regressors @ known["balance"]) / SURPRISE_TIME
    growth = BALANCE_DRIFT**2 + vertcat(0, 0, jump, jump)
    growth[:2] *= diag(covariance)[:2] < BALANCE_SPREAD[:2] ** 2
    mean, covariance = _correct(
        known["balance"],
        covariance + diag(growth * dt),
        regressors,
        torque,
        BALANCE_NOISE_DENSITY / dt,
    )
    known["balance"] = vertcat(clip(mean[:2], -0.25, 0.25), mean[2:])
    known["balance_covariance"] = casadi.vec(covariance)


def _most_specific_thrust(vehicle: Vehicle) -> SX:
    """With no torque [m/s^2]. Off balance, the nearest rotor reaches its limit first."""
    busiest = casadi.mmax(dynamics.thrusts_for(1, DM.zeros(3), vehicle))
    return vehicle.thrust_max / busiest / vehicle.mass


def observe(
    memory: SX,
    state: SX,
    specific_force: SX,
    rotors: Rotors,
    nominal: Vehicle,
    cutoff: SX,
    bandwidth: SX,
    dt: SX,
) -> Observed:
    """One step. `cutoff` [Hz] is that of INDI's filters, and `bandwidth` [rad/s] the force's."""
    known, speeds = MEMORY.split(memory), rotors.speeds
    attitude, velocity = state[STATE.attitude], state[STATE.velocity]
    collective = sum1(dynamics.rotor_thrusts(speeds, nominal))

    flow = quaternion.unrotate(attitude, velocity)
    regressors = horzcat(
        UP * collective / nominal.mass,
        -vertcat(flow[0], flow[1], 0),
        -vertcat(flow[0], -flow[1], 0),
        -UP * flow[2],
        UP * sumsqr(flow[:2]),
        quaternion.to_matrix(attitude).T,
    )
    expected = dynamics.specific_force(attitude, velocity, collective, nominal)
    _learn_force(known, regressors, specific_force - expected, bandwidth, dt)
    mean = known["mean"]

    torque, known["residual"] = residual.torque_residual(
        known["residual"], state[STATE.body_rate], speeds, nominal, cutoff, dt
    )
    filtered, known["collective"] = butterworth(known["collective"], collective, cutoff[0], dt)
    arm, weight = sqrt(nominal.arm_x**2 + nominal.arm_y**2), nominal.mass * GRAVITY
    _learn_balance(known, filtered / weight, torque[:2] / (arm * weight), dt)
    shift = vertcat(arm * known["balance"][:2], 0)

    # Weak rotors and a heavy vehicle fly alike, so the thrust gain becomes a mass.
    mass = nominal.mass / (1 + mean[0])
    more_drag = vertcat(mean[1] + mean[2], mean[1] - mean[2], mean[3])
    believed = nominal.replace(
        mass=mass,
        drag=mass * (nominal.drag / nominal.mass + more_drag),
        lift=mass * (nominal.lift / nominal.mass + mean[4]),
        thrust_max=fmin(nominal.thrust_max, rotors.ceiling),
        centre_of_gravity=nominal.centre_of_gravity + shift,
    )
    belief = vertcat(believed.vector, mass * mean[5:], torque + casadi.cross(shift, UP * filtered))
    following = MEMORY.join(**known)
    # One bad sample must not poison the rest of the flight.
    sound = sumsqr(following) < casadi.inf
    return Observed(
        if_else(sound, following, memory),
        if_else(sound, belief, Belief.undisturbed(nominal).vector),
        nominal.mass * quaternion.rotate(attitude, regressors @ mean),
        if_else(sound, torque, 0),
        _most_specific_thrust(believed) / _most_specific_thrust(nominal),
    )
