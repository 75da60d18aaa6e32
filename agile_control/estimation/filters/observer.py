"""Learn in flight how the vehicle differs from its file, and what pushes on it.

The accelerometer is explained by a thrust gain, the air's coefficients, and a force that is steady
in the world frame. The gyro is explained by a centre of gravity, the air's moments, and a steady
torque. Telling these apart matters, because each turns differently over the next second. Only
measured rotor speeds go in, so saturation cannot wind anything up.

Under heavy vibration the model predicts the acceleration better than the accelerometer measures
it. The forces are then learnt from where the vehicle goes, which also gives a calmer velocity.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, SX, cross, diag, exp, fmax, fmin, if_else, sqrt, sum1, sumsqr, vertcat

from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, air, dynamics, kalman, quaternion, residual
from agile_control.core.model.belief import BELIEF, STATE, Belief
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import butterworth, clip, shortened
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle
from agile_control.estimation.sensors.motors import Rotors

# The motion, then departures from the file, all over the mass; and how uncertain each is at first.
# A pair is for the edgewise and the axial flow.
_FORCE_SPREADS = {
    "position": [0.01, 0.01, 0.01],  # m
    "velocity": [0.05, 0.05, 0.05],  # m/s
    "gain": [0.25],  # of the thrust
    "drag": [0.2, 0.3],  # 1/s
    "skew": [0.02],  # 1/s, of the drag along x against that along y
    "lift": [0.008],  # 1/m
    "rotor_drag": [0.2, 0.3],  # 1/s for each hover speed by which the rotors turn faster
    "body_drag": [0.004, 0.015],  # 1/m
    "steady": [0.5, 0.5, 0.5],  # m/s^2, world
}
FORCE = Layout(**{name: len(spreads) for name, spreads in _FORCE_SPREADS.items()})
FORCE_SPREAD = DM(FORCE.pack(**_FORCE_SPREADS))
DRIFT = 0.05  # of a coefficient's spread, over a second
NOISE_DENSITY = 0.002  # (m/s^2)^2 s, of all that the model leaves out
SURPRISE_TIME = 0.02  # s over which the innovation is averaged
SURPRISE_FLOOR = 0.6  # m/s^2; a larger mean innovation is taken as a jump in the force
SURPRISE_NOISE = 20.0  # raises its square, by what noise alone would seldom pass
GAIN_RANGE = (0.4, 2.0)
# Of the weight. More is the floor's blow, against which a controller would try to turn over.
MOST_UPWARD_FORCE = 0.7
SHAKEN = 1.0  # m/s^2 of noise at which the model's motion counts half
# A rotor's tone that aliases to rest passes every notch, and is no part of the measured noise.
ALIASING = 3.0  # times that noise, counted besides when shaken
POSITION_DENSITY = 2e-5  # m^2 s, of the estimated position's error
FRESH_POSE = 0.06  # s, after which that error grows
MOST_POSITION_GAP, MOST_VELOCITY_GAP = 0.05, 0.3  # m, m/s from the estimator's

# The same about one tilt axis, as a torque over arm times weight: in a hover, at `TYPICAL_SPEED`.
_TORQUE_SPREADS = {
    "balance": 0.1,  # the centre of gravity
    "rotor_moment": 0.1,
    "wake_moment": 0.1,
    "body_moment": 0.1,
    "steady": 0.01,
}
TORQUE = Layout(**dict.fromkeys(_TORQUE_SPREADS, 1))
TORQUE_SPREAD = DM(TORQUE.pack(**_TORQUE_SPREADS))
TYPICAL_SPEED = 10.0  # m/s
TORQUE_DRIFT = 0.02  # of a coefficient's spread, over a second
STEADY_TORQUE_DRIFT = 0.03
TORQUE_NOISE_DENSITY = 1e-5
MOST_IMBALANCE = 0.25  # of the arm

# What passes through INDI's filter beside the torque, so that it is as late: the file's own air
# torque, and for each tilt axis what a unit of each coefficient would add.
FILTERED = Layout(air=3, about_x=TORQUE.size - 1, about_y=TORQUE.size - 1)
MEMORY = Layout(
    started=1,
    force=FORCE.size,
    force_covariance=kalman.size(FORCE.size),
    surprise=3,
    torque=2 * TORQUE.size,
    torque_covariance=2 * kalman.size(TORQUE.size),
    residual=residual.MEMORY,
    filter=2 * FILTERED.size,
)


class Sample(NamedTuple):
    """What the observer learns from."""

    state: SX
    specific_force: SX  # m/s^2, body
    noise: SX  # m/s^2, RMS on one axis of that
    pose_age: SX  # s
    rotors: Rotors
    has_thrust: SX  # whether the rotors' speeds are known well enough to tell their thrust
    has_torque: SX  # the same for their torque, from 0 to 1 about each axis
    dt: SX


class Observed(NamedTuple):
    """What the observer knows after one more sample."""

    memory: SX
    velocity: SX  # m/s, world: the one to steer by
    belief: SX
    force: SX  # N, world: all that the file does not explain
    torque: SX  # N m, body: all that the thrusts do not explain
    thrust_share: SX  # the greatest specific thrust in a hover, over the file's


def fresh_memory() -> Array:
    """What an observer knows before take-off."""
    force, torque = (kalman.of_sigmas(s.full().ravel()) for s in (FORCE_SPREAD, TORQUE_SPREAD))
    return MEMORY.pack(force_covariance=force, torque_covariance=np.tile(torque, 2))


def unobserved(memory: SX, sample: Sample, nominal: Vehicle, cutoff: SX) -> Observed:
    """What is known with no observer: the vehicle's file. All that was learnt is forgotten."""
    state, following = sample.state, SX(fresh_memory())
    flow = state[STATE.attitude], state[STATE.velocity], sum1(state[STATE.thrusts])
    signals = FILTERED.join(air=dynamics.air_torque(*flow, nominal))
    filtered, kept = _filtered(memory[MEMORY.filter], signals, cutoff, sample.dt)
    following[MEMORY.filter] = if_else(sumsqr(kept) < casadi.inf, kept, 0)
    belief = Belief.undisturbed(nominal).vector
    return Observed(following, flow[1], belief, SX(3, 1), filtered[FILTERED.air], SX(1))


def observe(memory: SX, sample: Sample, nominal: Vehicle, cutoff: SX, bandwidth: SX) -> Observed:
    """One step. `cutoff` [Hz] is that of INDI's filters, and `bandwidth` [rad/s] the force's."""
    known = MEMORY.split(memory)
    force, velocity = _learn_force(known, sample, nominal, bandwidth)
    torque, steady_torque = _learn_torque(known, sample, nominal, cutoff)

    learnt = _with_moments(_with_air(nominal, known["force"]), known["torque"])
    # Weak rotors and a heavy vehicle fly alike, so the thrust gain becomes a mass.
    scale = 1 / (1 + known["force"][FORCE.gain])
    scaled = ("mass", "drag", "lift", "rotor_drag", "body_drag")
    believed = learnt.replace(
        **{name: scale * getattr(learnt, name) for name in scaled},
        thrust_max=fmin(nominal.thrust_max, sample.rotors.ceiling),
    )
    steady = known["force"][FORCE.steady]
    steady[2] = fmin(steady[2], MOST_UPWARD_FORCE * GRAVITY)
    belief = BELIEF.join(
        **VEHICLE.split(believed.vector),
        force=believed.mass * steady,
        torque=steady_torque,
        effectiveness=1,
        ceiling=believed.thrust_max,
        pace=1,
    )
    following, plain = MEMORY.join(**known), unobserved(memory, sample, nominal, cutoff)
    # One bad sample must not poison the rest of the flight.
    sound = sumsqr(following) < casadi.inf
    return Observed(
        if_else(sound, following, memory),
        if_else(sound, velocity, plain.velocity),
        if_else(sound, belief, plain.belief),
        force,
        if_else(sound, torque, 0),
        _most_specific_thrust(believed) / _most_specific_thrust(nominal),
    )


def _hover_flow(vehicle: Vehicle) -> air.Flow:
    return air.Flow.of(DM.zeros(3), vehicle.mass * GRAVITY, vehicle)


def _with_air(nominal: Vehicle, learnt: SX) -> Vehicle:
    """The vehicle with the departures of `FORCE` in its drag and lift."""
    more = FORCE.split(nominal.mass * learnt)
    drag, rotor_drag, body_drag = (
        more[name][[0, 0, 1]] for name in ("drag", "rotor_drag", "body_drag")
    )
    return nominal.replace(
        drag=nominal.drag + drag - rotor_drag + more["skew"] * DM([1, -1, 0]),
        lift=nominal.lift + more["lift"],
        rotor_drag=nominal.rotor_drag + rotor_drag / _hover_flow(nominal).rotor_speed,
        body_drag=nominal.body_drag + body_drag,
    )


def _with_moments(vehicle: Vehicle, learnt: SX) -> Vehicle:
    """The vehicle with the departures of `TORQUE`, about x and then y, in its moments."""
    about_x, about_y = (TORQUE.split(axis) for axis in casadi.vertsplit(learnt, TORQUE.size))
    more = {name: _arm(vehicle) * vertcat(about_x[name], about_y[name]) for name in about_x}
    weight, hover_speed = vehicle.mass * GRAVITY, _hover_flow(vehicle).rotor_speed
    shift = vertcat(more["balance"][1], -more["balance"][0], 0)
    return vehicle.replace(
        centre_of_gravity=vehicle.centre_of_gravity + shift,
        rotor_moment=vehicle.rotor_moment
        + more["rotor_moment"] * weight / (hover_speed * TYPICAL_SPEED),
        wake_moment=vehicle.wake_moment + more["wake_moment"],
        body_moment=vehicle.body_moment + more["body_moment"] * weight / TYPICAL_SPEED**2,
    )


def _learn_force(
    known: dict[str, SX], sample: Sample, nominal: Vehicle, bandwidth: SX
) -> tuple[SX, SX]:
    """Update that part of `known`. Returns the force that the file leaves out, and the velocity."""
    state, dt = sample.state, sample.dt
    position, velocity, attitude, *_ = STATE.split(state).values()
    collective = sum1(dynamics.rotor_thrusts(sample.rotors.speeds, nominal))
    trial = SX.sym("trial", FORCE.size)
    felt = dynamics.specific_force(attitude, velocity, collective, _with_air(nominal, trial))
    # With only a throttle to go by, the link's thrust map learns the gain. Learnt here too, its
    # first error would stay behind as a false mass, and a false force that cancels it in a hover.
    per_gain = UP * collective / nominal.mass
    felt += sample.has_thrust * trial[FORCE.gain] * per_gain
    felt += quaternion.unrotate(attitude, trial[FORCE.steady])
    regressors = casadi.jacobian(felt, trial)
    expected = dynamics.specific_force(attitude, velocity, collective, nominal)
    expected += (1 - sample.has_thrust) * known["force"][FORCE.gain] * per_gain
    unexplained = sample.specific_force - expected

    shaken = (sample.noise**2 + 1e-6) / (sample.noise**2 + SHAKEN**2)
    mean, noise = known["force"], (1 + ALIASING * shaken) * sample.noise
    innovation = unexplained - regressors @ mean
    known["surprise"] += (1 - exp(-dt / SURPRISE_TIME)) * (innovation - known["surprise"])
    # A gust or a push goes to the force, so that it does not spoil the learnt coefficients.
    floor = SURPRISE_FLOOR**2 + SURPRISE_NOISE * sample.noise**2 * dt / SURPRISE_TIME
    jump = fmax(sumsqr(known["surprise"]) - floor, 0) / SURPRISE_TIME
    # A board's own mixer adds thrust when it needs torque. Chasing that would ask for more torque.
    jump *= sample.has_thrust
    steady = DM.ones(3) * (bandwidth**2 * NOISE_DENSITY * (1 - shaken / 2) + jump)
    covariance = _drifted(known["force_covariance"], FORCE_SPREAD, DRIFT, steady, dt)
    mean, covariance = _corrected(
        mean, covariance, regressors, unexplained, NOISE_DENSITY / dt + noise**2
    )

    acceleration = dynamics.acceleration(attitude, expected + regressors @ trial)
    mean, covariance = _moved(mean, covariance, trial, acceleration, dt)
    # A blow, or a jump of the estimate, leaves the model behind. It must not follow by a force.
    for part, seen, most in (
        (FORCE.position, position, MOST_POSITION_GAP),
        (FORCE.velocity, velocity, MOST_VELOCITY_GAP),
    ):
        mean[part] = seen + known["started"] * shortened(mean[part] - seen, most)
    staleness = 1 + (fmin(sample.pose_age, 1) / FRESH_POSE) ** 3
    mean, covariance = _corrected(
        mean,
        covariance,
        casadi.jacobian(trial[FORCE.position], trial),
        position,
        POSITION_DENSITY * staleness / (shaken * dt),
    )
    mean[FORCE.gain] = clip(mean[FORCE.gain], GAIN_RANGE[0] - 1, GAIN_RANGE[1] - 1)
    known.update(started=SX(1), force=mean, force_covariance=kalman.packed(covariance))
    return (
        nominal.mass * quaternion.rotate(attitude, regressors @ mean),
        velocity + shaken * (mean[FORCE.velocity] - velocity),
    )


def _moved(mean: SX, covariance: SX, trial: SX, acceleration: SX, dt: SX) -> tuple[SX, SX]:
    """The mean and covariance one step on, under an acceleration that is linear in `trial`."""
    speed = trial[FORCE.velocity] + acceleration * dt / 2
    following = trial + FORCE.join(position=speed * dt, velocity=acceleration * dt)
    transition = casadi.sparsify(casadi.jacobian(following, trial))
    covariance = transition @ covariance @ transition.T
    covariance += diag(FORCE.join(velocity=NOISE_DENSITY * dt))
    return casadi.substitute(following, trial, mean), kalman.symmetric(covariance)


def _learn_torque(
    known: dict[str, SX], sample: Sample, nominal: Vehicle, cutoff: SX
) -> tuple[SX, SX]:
    """Update that part of `known`. Returns INDI's torque, and what the model leaves of it."""
    state, speeds, dt = sample.state, sample.rotors.speeds, sample.dt
    collective = sum1(dynamics.rotor_thrusts(speeds, nominal))
    flow = state[STATE.attitude], state[STATE.velocity], collective
    torque, known["residual"] = residual.torque_residual(
        known["residual"], state[STATE.body_rate], speeds, nominal, cutoff, dt
    )
    unit = _arm(nominal) * nominal.mass * GRAVITY
    trial = SX.sym("trial", 2 * TORQUE.size)
    changed = _with_moments(nominal, trial)
    more = dynamics.air_torque(*flow, changed) - cross(changed.centre_of_gravity, UP * collective)
    slopes = casadi.jacobian(more / unit, trial)
    signals = FILTERED.join(
        air=dynamics.air_torque(*flow, nominal),
        about_x=slopes[0, : TORQUE.steady].T,
        about_y=slopes[1, TORQUE.size : TORQUE.size + TORQUE.steady].T,
    )
    filtered, known["filter"] = _filtered(known["filter"], signals, cutoff, dt)
    torque += (1 - sample.has_torque) * (filtered[FILTERED.air] - torque)
    left = torque - filtered[FILTERED.air]

    means = casadi.vertsplit(known["torque"], TORQUE.size)
    covariances = casadi.vertsplit(known["torque_covariance"], kalman.size(TORQUE.size))
    for axis, part in enumerate((FILTERED.about_x, FILTERED.about_y)):
        regressors, measured = vertcat(filtered[part], 1).T, left[axis] / unit
        jump = (measured - regressors @ means[axis]) ** 2 / SURPRISE_TIME
        steady = STEADY_TORQUE_DRIFT**2 + jump
        covariance = _drifted(covariances[axis], TORQUE_SPREAD, TORQUE_DRIFT, steady, dt)
        mean, covariance = _corrected(
            means[axis], covariance, regressors, measured, TORQUE_NOISE_DENSITY / dt
        )
        mean[TORQUE.balance] = clip(mean[TORQUE.balance], -MOST_IMBALANCE, MOST_IMBALANCE)
        means[axis], covariances[axis] = mean, kalman.packed(covariance)
        left[axis] -= unit * casadi.dot(filtered[part], mean[: TORQUE.steady])
    known["torque"], known["torque_covariance"] = vertcat(*means), vertcat(*covariances)
    return torque, left


def _filtered(memory: SX, signals: SX, cutoff: SX, dt: SX) -> tuple[SX, SX]:
    """One step of INDI's filter on `FILTERED`: the output and the next memory."""
    cutoffs = FILTERED.join(air=cutoff, about_x=cutoff[0], about_y=cutoff[1])
    return butterworth(memory, signals, cutoffs, dt)


def _drifted(entries: SX, spread: DM, drift: float, steady_growth: SX, dt: SX) -> SX:
    """A covariance one step on, whose last states are the steady ones."""
    size, count = spread.numel(), spread.numel() - steady_growth.numel()
    covariance = kalman.unpacked(entries, size)
    # Coefficients that the flight does not excite grow no more uncertain than they began.
    growth = (drift * spread[:count]) ** 2 * (diag(covariance)[:count] < spread[:count] ** 2)
    return covariance + diag(vertcat(growth, steady_growth) * dt)


def _corrected(mean: SX, covariance: SX, regressors: SX, measured: SX, noise: SX) -> tuple[SX, SX]:
    """A Kalman correction by independent measurements, one at a time."""
    after = kalman.update(mean, covariance, regressors, measured - regressors @ mean, noise)
    return after.mean, after.covariance


def _arm(vehicle: Vehicle) -> SX:
    return sqrt(vehicle.arm_x**2 + vehicle.arm_y**2)


def _most_specific_thrust(vehicle: Vehicle) -> SX:
    """With no torque [m/s^2]. Off balance, the nearest rotor reaches its limit first."""
    return dynamics.most_collective(DM.zeros(3), vehicle) / vehicle.mass
