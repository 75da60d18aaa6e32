"""The vehicle filter's forces and torques. `response.py` is its slower half.

The accelerometer is explained by a thrust gain, the air's coefficients, and a force that is steady
in the world frame. The gyro is explained by a centre of gravity, the air's moments, and a steady
torque. What both lack alike is a rotor's lost effectiveness. Telling these apart matters, because
each turns differently over the next second. Only the rotors' real speeds go in, so saturation
cannot wind anything up.

Under heavy vibration the model predicts the acceleration better than the accelerometer measures
it. The forces are then learnt from where the vehicle goes, which also gives a calmer velocity.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, SX, cross, diag, exp, fmax, fmin, if_else, sqrt, sum1, sumsqr, vertcat

from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, air, dynamics, kalman, quaternion, residual
from agile_control.core.model.belief import STATE
from agile_control.core.model.dynamics import FORWARD_SIDE, LEFT_SIDE, UP
from agile_control.core.model.filters import butterworth, clip, shortened
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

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
MOST_GAIN = 3.5  # factor, either way, by which a guessed file's thrust may be wrong
RAMP_TIME = 0.3  # s in which the thrust of a take-off grows by the factor e
TIPPING = 0.3  # rad/s, of a vehicle whose legs no longer hold it level
LIFTING = 1.15  # of the weight; the accelerometer of a vehicle on the ground never averages this
# Of the weight. More is the floor's blow, against which a controller would try to turn over.
MOST_UPWARD_FORCE = 0.7
SHAKEN = 1.0  # m/s^2 of noise at which the model's motion counts half
# A rotor's tone that aliases to rest passes every notch, and is no part of the measured noise.
ALIASING = 3.0  # times that noise, counted besides when shaken
NOISE_LAG, NOISE_GROWTH = 0.3, 1.5  # s by which its measure trails, and its power of the thrust
POSITION_DENSITY = 2e-6  # m^2 s, of the estimated position's error
FRESH_POSE = 0.06  # s, after which that error grows
MOST_POSITION_GAP, MOST_VELOCITY_GAP = 0.05, 0.3  # m, m/s from the estimator's
GAP_NOISE = 4.0  # m/s^2, at which the estimator's own errors come near those gaps
FITTED_AIR = 0.15  # of the spreads of the air and the balance, that is left once `identify` has run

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

# A rotor has changed once the force and both torques agree on it, each by so many sigmas. Noise
# alone does that about once in ten minutes, and then by little.
AGREEMENT = 2.0
LEAST_SIGMA = 0.02  # of the thrust
TUMBLING = 25.0  # rad/s, at which a gyro soon clips, and the air is nothing like the model's
USUAL_TIME = 2.0  # s over which their usual level and scatter are taken

# What passes through INDI's filter beside the torque, so that it is as late: the file's own air
# torque, and for each tilt axis what a unit of each coefficient would add. Then the specific force
# along body z that sound rotors leave unexplained, and what `response.py` learns from.
FILTERED = Layout(
    air=3, about_x=TORQUE.size - 1, about_y=TORQUE.size - 1, axial=1, rate=3, thrusts=4, slower=4
)
MEMORY = Layout(
    age=1,  # s for which it has been learning
    force=FORCE.size,
    force_covariance=kalman.size(FORCE.size),
    surprise=3,
    usual_thrust=1,
    has_tipped=1,
    torque=2 * TORQUE.size,
    torque_covariance=2 * kalman.size(TORQUE.size),
    grip=4,  # each propeller's thrust at its speed, over that of the others
    grip_variance=4,
    usual_gain=1,
    usual=3,
    scatter=3,
    residual=residual.MEMORY,
    filter=2 * FILTERED.size,
    filtered=FILTERED.size,
)


class Sample(NamedTuple):
    """What the observer learns from."""

    state: SX
    specific_force: SX  # m/s^2, body
    noise: SX  # m/s^2, RMS on one axis of that
    pose_age: SX  # s
    is_felt: SX  # whether no model stands in for the IMU
    speeds: SX  # rad/s, of the rotors
    slower: SX  # N that unread rotors would gain with the logarithm of their lag
    has_thrust: SX  # whether the speeds are known well enough to tell the thrust
    has_torque: SX  # the same for the torque, from 0 to 1
    learns_gain: SX  # not where the link's thrust map does
    unrest: SX  # 1/s, the variance rate at which the inertia, lag and delay are being changed
    youth: SX  # 1 until a take-off has lifted, and 0 some seconds later
    dt: SX


class Observed(NamedTuple):
    """What the observer knows after one more sample."""

    memory: SX
    vehicle: Vehicle
    velocity: SX  # m/s, world: the one to steer by
    outside_force: SX  # N, world: what `vehicle` does not explain
    outside_torque: SX  # N m, body, likewise
    force: SX  # N, world: all that the file does not explain
    torque: SX  # N m, body: all that sound rotors do not explain, as INDI measures it
    residual: SX  # of the accelerometer, in standard deviations


def fresh_memory(gain: float = 1.0, grip: Array | float = 1.0, is_fitted: bool = False) -> Array:
    """What an observer knows at first, if the rotors are taken to be so many times as strong."""
    spreads = [one.full().ravel() for one in (FORCE_SPREAD, TORQUE_SPREAD)]
    spreads[0][FORCE.span("drag", "body_drag")] *= FITTED_AIR if is_fitted else 1.0
    spreads[1][: TORQUE.steady] *= FITTED_AIR if is_fitted else 1.0
    force, torque = map(kalman.of_sigmas, spreads)
    covariances = {"force_covariance": force, "torque_covariance": np.tile(torque, 2)}
    return MEMORY.pack(force=FORCE.pack(gain=gain - 1), grip=grip, **covariances)


def observe(
    memory: SX, sample: Sample, nominal: Vehicle, cutoff: SX, bandwidth: SX | None
) -> Observed:
    """One step. `cutoff` [Hz] is that of INDI's filters, and `bandwidth` [rad/s] the force's.

    With no bandwidth it holds on to the vehicle as it is known, as it must on the ground.
    """
    known, velocity = MEMORY.split(memory), sample.state[STATE.velocity]
    torque, filtered = _filter(known, sample, nominal, cutoff)
    force = outside_torque = innovation = SX(3, 1)
    if bandwidth is None:
        _feel_for_lift(known, sample, nominal, filtered)
        # Off balance, a vehicle tips before it rises, and its torque must be met from that moment.
        is_tipping = sumsqr(sample.state[STATE.body_rate][:2]) > TIPPING**2
        known["has_tipped"] = fmax(known["has_tipped"], is_tipping) * (sample.youth == 1)
        outside_torque = known["has_tipped"] * (torque - filtered["air"])
        torque = filtered["air"] + outside_torque
    else:
        force, velocity, innovation = _learn_force(known, sample, nominal, bandwidth)
        lost = (known["grip"] - 1) * filtered["thrusts"]
        left = sample.has_torque * (
            torque - filtered["air"] - dynamics.thrust_torque(lost, nominal)
        )
        outside_torque = _learn_torque(known, left, sample, nominal, filtered)
        _learn_grip(known, outside_torque, sample, nominal, filtered)
    # One bad sample must not poison the rest of the flight.
    following = MEMORY.join(**known)
    is_sound = sumsqr(following) < casadi.inf
    following = if_else(is_sound, following, memory)
    vehicle, steady = believed(following, nominal), following[MEMORY.force][FORCE.steady]
    steady[2] = fmin(steady[2], MOST_UPWARD_FORCE * GRAVITY)
    velocity = if_else(is_sound, velocity, sample.state[STATE.velocity])
    rest = (if_else(is_sound, each, 0) for each in (outside_torque, force, torque, innovation))
    return Observed(following, vehicle, velocity, vehicle.mass * steady, *rest)


def believed(memory: SX, nominal: Vehicle) -> Vehicle:
    """Weak rotors and a heavy vehicle fly alike, so the thrust gain becomes a mass."""
    learnt = _with_moments(_with_air(nominal, memory[MEMORY.force]), memory[MEMORY.torque])
    scale = 1 / (1 + memory[MEMORY.force][FORCE.gain])
    scaled = ("mass", "drag", "lift", "rotor_drag", "body_drag")
    return learnt.replace(**{name: scale * getattr(learnt, name) for name in scaled})


def _filter(
    known: dict[str, SX], sample: Sample, nominal: Vehicle, cutoff: SX
) -> tuple[SX, dict[str, SX]]:
    """One step of INDI's filter: its torque, and the parts of `FILTERED`."""
    state, thrusts = sample.state, dynamics.rotor_thrusts(sample.speeds, nominal)
    collective, rate = casadi.dot(known["grip"], thrusts), state[STATE.body_rate]
    flow = state[STATE.attitude], state[STATE.velocity], collective
    torque, known["residual"] = residual.torque_residual(
        known["residual"], rate, sample.speeds, nominal, cutoff, sample.dt
    )
    trial = SX.sym("trial", 2 * TORQUE.size)
    changed = _with_moments(nominal, trial)
    more = dynamics.air_torque(*flow, changed) - cross(changed.centre_of_gravity, UP * collective)
    slopes = casadi.jacobian(more / _unit_torque(nominal), trial)
    expected = dynamics.specific_force(*flow, _with_air(nominal, known["force"]))[2]
    expected += (sum1(thrusts) * (1 + known["force"][FORCE.gain]) - collective) / nominal.mass
    signals = FILTERED.join(
        air=dynamics.air_torque(*flow, nominal),
        about_x=slopes[0, : TORQUE.steady].T,
        about_y=slopes[1, TORQUE.size : TORQUE.size + TORQUE.steady].T,
        axial=sample.specific_force[2] - expected,
        rate=rate,
        thrusts=thrusts,
        slower=sample.slower,
    )
    cutoffs = cutoff[0] * SX.ones(FILTERED.size)
    cutoffs[FILTERED.air], cutoffs[FILTERED.about_y] = cutoff, cutoff[1]
    # A flight may begin at any speed, so all but INDI's own signals start where they are.
    start = vertcat(SX(FILTERED.size + FILTERED.axial, 1), signals[FILTERED.axial :])
    memory = if_else(sumsqr(known["filter"]) > 0, known["filter"], start)
    known["filtered"], known["filter"] = butterworth(memory, signals, cutoffs, sample.dt)
    filtered = FILTERED.split(known["filtered"])
    return torque + (1 - sample.has_torque) * (filtered["air"] - torque), filtered


def _feel_for_lift(
    known: dict[str, SX], sample: Sample, nominal: Vehicle, filtered: dict[str, SX]
) -> None:
    """A take-off begins with the rotors taken for very strong, so that its thrust ramps up.

    Past the file's gain it goes on only while a thrust that should lift the vehicle does not.
    """
    mean = known["force"]
    gain = 1 + mean[FORCE.gain]
    expected = gain * sum1(filtered["thrusts"]) / nominal.mass
    excess = clip(filtered["axial"] / fmax(expected, 1e-3), -1, 1)
    is_lifting = expected + filtered["axial"] > LIFTING * GRAVITY
    change = if_else(is_lifting, excess, if_else(gain > 1, -1, fmin(excess, 0)))
    gain *= 1 + (sample.youth == 1) * sample.learns_gain * change * sample.dt / RAMP_TIME
    mean[FORCE.gain], mean[FORCE.steady] = clip(gain, 1 / MOST_GAIN, MOST_GAIN) - 1, 0
    known["age"] = SX(0)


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
) -> tuple[SX, SX, SX]:
    """Update that part of `known`. Returns the force beyond the file's, velocity and residual."""
    state, dt = sample.state, sample.dt
    position, velocity, attitude, *_ = STATE.split(state).values()
    collective = casadi.dot(known["grip"], dynamics.rotor_thrusts(sample.speeds, nominal))
    trial = SX.sym("trial", FORCE.size)
    felt = dynamics.specific_force(attitude, velocity, collective, _with_air(nominal, trial))
    # Learnt by the link's thrust map and here too, the gain's first error would stay behind as a
    # false mass, and a false force that cancels it in a hover.
    felt += sample.learns_gain * trial[FORCE.gain] * UP * collective / nominal.mass
    felt += quaternion.unrotate(attitude, trial[FORCE.steady])
    regressors = casadi.jacobian(felt, trial)
    expected = dynamics.specific_force(attitude, velocity, collective, nominal)
    unexplained = sample.specific_force - expected

    # Vibration grows with the thrust at once, and its measure only follows.
    lately = known["usual_thrust"] + dt / (dt + NOISE_LAG) * (collective - known["usual_thrust"])
    known["usual_thrust"] = if_else(known["age"] > 0, lately, collective)
    risen = (
        clip((1 - sample.youth) * collective / (known["usual_thrust"] + 1e-9), 1, 4) ** NOISE_GROWTH
    )
    sample = sample._replace(noise=risen * sample.noise)
    shaken = (sample.noise**2 + 1e-6) / (sample.noise**2 + SHAKEN**2)
    mean, noise = known["force"], (1 + ALIASING * shaken) * sample.noise
    innovation = unexplained - regressors @ mean
    known["surprise"] += (1 - exp(-dt / SURPRISE_TIME)) * (innovation - known["surprise"])
    # A gust or a push goes to the force, so that it does not spoil the learnt coefficients.
    floor = SURPRISE_FLOOR**2 + SURPRISE_NOISE * sample.noise**2 * dt / SURPRISE_TIME
    jump = fmax(sumsqr(known["surprise"]) - floor, 0) / SURPRISE_TIME
    # A board's own mixer adds thrust when it needs torque. Chasing that would ask for more torque.
    jump *= sample.has_thrust * (1 - sample.youth)
    steady = DM.ones(3) * (bandwidth**2 * NOISE_DENSITY * (1 - shaken / 2) + jump)
    covariance = _drifted(known["force_covariance"], FORCE_SPREAD, DRIFT, steady, dt)
    # Until the motors' lag is known, and the ground is left behind, no gain is to be trusted.
    doubt = sample.youth * (FORCE_SPREAD[FORCE.gain] * (1 + mean[FORCE.gain])) ** 2 / RAMP_TIME
    covariance[FORCE.gain, FORCE.gain] += doubt * dt
    mean, covariance, in_sigmas, _ = kalman.update(
        mean, covariance, regressors, innovation, NOISE_DENSITY / dt + noise**2
    )

    acceleration = dynamics.acceleration(attitude, expected + regressors @ trial)
    mean, covariance = _moved(mean, covariance, trial, acceleration, dt)
    # A blow, or a jump of the estimate, leaves the model behind. It must not follow by a force.
    wider = casadi.hypot(1, sample.noise / GAP_NOISE)
    for part, seen, most in (
        (FORCE.position, position, MOST_POSITION_GAP),
        (FORCE.velocity, velocity, MOST_VELOCITY_GAP),
    ):
        mean[part] = seen + (known["age"] > 0) * shortened(mean[part] - seen, wider * most)
    staleness = 1 + (fmin(sample.pose_age, 1) / FRESH_POSE) ** 3
    mean, covariance, *_ = kalman.update(
        mean,
        covariance,
        casadi.jacobian(trial[FORCE.position], trial),
        position - mean[FORCE.position],
        POSITION_DENSITY * staleness / (shaken * dt),
    )
    # A dead-reckoned velocity rests on the drag, and so can teach nothing about it.
    drags = FORCE.span("drag", "body_drag")
    mean[drags] = if_else(sample.pose_age > 5 * FRESH_POSE, known["force"][drags], mean[drags])
    mean[FORCE.gain] = clip(mean[FORCE.gain], 1 / MOST_GAIN - 1, MOST_GAIN - 1)
    known.update(age=known["age"] + dt, force=mean, force_covariance=kalman.packed(covariance))
    return (
        nominal.mass * quaternion.rotate(attitude, regressors @ mean),
        velocity + shaken * (mean[FORCE.velocity] - velocity),
        in_sigmas,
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
    known: dict[str, SX], left: SX, sample: Sample, nominal: Vehicle, filtered: dict[str, SX]
) -> SX:
    """Update that part of `known` by a torque [N m]. Returns what the model leaves of it."""
    unit, left, dt = _unit_torque(nominal), SX(left), sample.dt
    drift = sqrt(TORQUE_DRIFT**2 + sample.unrest)  # what a wrong model has taught must not stay
    means = casadi.vertsplit(known["torque"], TORQUE.size)
    covariances = casadi.vertsplit(known["torque_covariance"], kalman.size(TORQUE.size))
    for axis, slopes in enumerate((filtered["about_x"], filtered["about_y"])):
        regressors = vertcat(slopes, 1).T
        innovation = left[axis] / unit - regressors @ means[axis]
        steady = STEADY_TORQUE_DRIFT**2 + innovation**2 / SURPRISE_TIME
        covariance = _drifted(covariances[axis], TORQUE_SPREAD, drift, steady, dt)
        mean, covariance, *_ = kalman.update(
            means[axis], covariance, regressors, innovation, TORQUE_NOISE_DENSITY / dt
        )
        mean[TORQUE.balance] = clip(mean[TORQUE.balance], -MOST_IMBALANCE, MOST_IMBALANCE)
        means[axis], covariances[axis] = mean, kalman.packed(covariance)
        left[axis] -= unit * casadi.dot(slopes, mean[: TORQUE.steady])
    known["torque"], known["torque_covariance"] = vertcat(*means), vertcat(*covariances)
    return left


def _learn_grip(
    known: dict[str, SX], torque: SX, sample: Sample, nominal: Vehicle, filtered: dict[str, SX]
) -> None:
    """Update that part of `known` by the unexplained force along body z and `torque` [N m].

    A push shows only in the first, and a knock only in the second. So a rotor is charged with no
    more than the force, the roll and the pitch agree on.
    """
    dt, thrusts, gain = sample.dt, filtered["thrusts"], 1 + known["force"][FORCE.gain]
    share = fmax(dt / fmin(known["age"], USUAL_TIME), sample.youth * dt / RAMP_TIME)
    # A slow loss must not hide in the gain that all four share.
    known["usual_gain"] += share * (gain - known["usual_gain"])
    force = (filtered["axial"] * nominal.mass + gain * sum1(thrusts)) / known["usual_gain"]
    left = vertcat(
        force - casadi.dot(known["grip"], thrusts),
        torque[0] / nominal.arm_y,
        torque[1] / nominal.arm_x,
    )
    change, weight = left - known["usual"], nominal.mass * GRAVITY / gain
    least = LEAST_SIGMA * fmax(sum1(thrusts), weight)
    sigmas = sqrt(known["scatter"] + least**2 + sumsqr(filtered["slower"]))
    used = (sample.has_torque * (1 - sample.youth) > 0.9) * (known["age"] > USUAL_TIME / 10)
    used *= sample.is_felt * (sumsqr(sample.state[STATE.body_rate]) < TUMBLING**2)
    for rotor in range(4):
        signs = DM([1, LEFT_SIDE[rotor], -FORWARD_SIDE[rotor]])
        # A vehicle that bounces off the floor loses support, and no thrust.
        agreed = _agreed(vertcat(signs * change, left[0]))
        jump = (casadi.fabs(_agreed(signs * change / sigmas)) > AGREEMENT) * (agreed / weight) ** 2
        grip = known["grip"][rotor]
        # Once it is charged, the air's errors must not stop the count at the first to reach zero.
        agreed += clip(1 - grip, 0, 1) * (casadi.dot(signs, change) / 3 - agreed)
        # What has been damaged may go on changing.
        variance = known["grip_variance"][rotor] + 16 * jump + (1 - grip) ** 2 * dt / SURPRISE_TIME
        noise = sumsqr(sigmas) * SURPRISE_TIME / dt
        after = kalman.update(grip, used * fmin(variance, 1), thrusts[rotor], agreed, noise)
        known["grip"][rotor] = clip(after.mean, 0, MOST_GAIN)
        known["grip_variance"][rotor] = after.covariance
    known["usual"] += share * change
    known["scatter"] += share * (change**2 - known["scatter"])


def _agreed(values: SX) -> SX:
    """The value nearest to zero if all have one sign, and else zero."""
    return fmax(casadi.mmin(values), 0) + fmin(casadi.mmax(values), 0)


def _drifted(entries: SX, spread: DM, drift: SX | float, steady_growth: SX, dt: SX) -> SX:
    """A covariance one step on, whose last states are the steady ones."""
    size, count = spread.numel(), spread.numel() - steady_growth.numel()
    covariance = kalman.unpacked(entries, size)
    # Coefficients that the flight does not excite grow no more uncertain than they began.
    growth = (drift * spread[:count]) ** 2 * (diag(covariance)[:count] < spread[:count] ** 2)
    return covariance + diag(vertcat(growth, steady_growth) * dt)


def _arm(vehicle: Vehicle) -> SX:
    return sqrt(vehicle.arm_x**2 + vehicle.arm_y**2)


def _unit_torque(vehicle: Vehicle) -> SX:
    return _arm(vehicle) * vehicle.mass * GRAVITY
