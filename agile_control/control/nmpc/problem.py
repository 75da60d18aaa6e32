"""The NMPC's optimal control problem as CasADi functions; docs/nmpc.md writes it out.

The solver's thrusts are over the vehicle's mass, so that one set of weights and tolerances serves
every vehicle.
"""

from functools import cache
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX, dot, fabs, fmax, if_else, sqrt, sum1, vertcat

from agile_control.config.control import NmpcWeights
from agile_control.config.schema import Config
from agile_control.control import derating, target
from agile_control.control.allocation import commands_for
from agile_control.control.plan import ROW
from agile_control.core.codegen import function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, dynamics, quaternion, vehicle
from agile_control.core.model.belief import BELIEF, RIGID_STATES, STATE, Belief
from agile_control.core.model.filters import clip, length, shortened
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE

# Each residual has a weight of its name: a key of `nmpc.weights`, or one set by `_root_weights`.
_KEYS = {name: np.size(value) for name, value in NmpcWeights()}
WEIGHTS = Layout(**_KEYS, rate_excess=1, tilt_step=1)
SETTINGS = Layout(**_KEYS, rate_limit=3, error_bound=1, safeguards=1, feedforward=1)

STAGE = 0.05  # s, the stage length for which weights are given
RATE_LIMIT_WEIGHT = 20.0  # s^2/rad^2
DAMPING = 6.0  # 4 would be the exact curvature, since a quaternion holds half the angle
RIGHTING = 40.0  # m/s^2
LEAST_SPARE, STEADYING = 0.05, 40.0  # of the weight; and the tilt's weights more, with so little
RESCUE_GAINS = (8.0, 4.0)  # 1/s^2, 1/s
RESCUE_THRESHOLD = 6.0  # m/s^2
MOST_DEFECT = 0.05  # rad; beyond this a reference is not a solution of the dynamics
PLAUSIBLE_RATE = 100.0  # rad/s


class Problem(NamedTuple):
    """Each function is of one node, which is a state followed by an input."""

    stage: casadi.Function  # from x, u and p: the next state, the residuals, and the last node's
    aim: casadi.Function  # the node that the plan asks for
    set_up: casadi.Function  # from the last solution's nearest nodes: the guess, and p
    start: casadi.Function  # the first state, as the solver is to have it
    plausible: casadi.Function  # whether a node of a solution can be believed


def settings_of(config: Config) -> Array:
    """The values for `SETTINGS`."""
    return SETTINGS.pack(
        **dict(config.nmpc.weights),
        rate_limit=config.control.body_rate_max,
        error_bound=config.nmpc.error_bound,
        safeguards=config.features.nmpc_safeguards,
        feedforward=config.features.drag_feedforward,
    )


def _residuals(x: SX, u: SX, p: dict[str, SX]) -> dict[str, SX]:
    """The cost of a stage is the weighted sum of the squares of these."""
    aim, attitude, body_rate = p["state"], x[STATE.attitude], x[STATE.body_rate]
    return {
        "position": x[STATE.position] - aim[STATE.position],
        "velocity": x[STATE.velocity] - aim[STATE.velocity],
        "attitude": quaternion.between(aim[STATE.attitude], attitude)[1:],
        "body_rate": body_rate - aim[STATE.body_rate],
        "rate_excess": fmax(fabs(body_rate) - p["rate_limit"], 0),
        "tilt_step": quaternion.between(p["guess"], attitude)[1:3],
        "thrust": u - p["input"],
    }


def _scale(size: int, mass: SX) -> SX:
    """From the solver's state to SI units."""
    return vertcat(SX.ones(RIGID_STATES), mass * SX.ones(size - RIGID_STATES))


def _planned(row: SX, size: int) -> SX:
    attitude = quaternion.normalised(row[ROW.attitude])
    motion = row[ROW.position], row[ROW.velocity], attitude, row[ROW.body_rate]
    return vertcat(*motion, row[ROW.thrusts])[:size]


def _planned_input(row: SX, next_row: SX, size: int) -> SX:
    columns = ROW.commands if size == STATE.size else ROW.thrusts
    return (row[columns] + next_row[columns]) / 2


def _reference(shared: dict[str, SX], motion: SX, size: int) -> tuple[SX, SX]:
    """The state and input to aim for. `motion` begins with a position and a velocity."""
    row, offsets = shared["row"], shared["offsets"]
    nominal, belief = vehicle.Vehicle(shared["nominal"]), Belief(shared["belief"])
    moved = row[: derating.OFFSETS] + offsets
    # Far from the plan, its attitude is a poor guide: lean towards the plan instead.
    pull = shortened(
        RESCUE_GAINS[0] * (moved[ROW.position] - motion[STATE.position]), target.NMPC.most_pull
    )
    pull += RESCUE_GAINS[1] * (moved[ROW.velocity] - motion[STATE.velocity])
    pull = shared["settings"][SETTINGS.safeguards] * (pull - shortened(pull, RESCUE_THRESHOLD))
    wanted = target.adapt(row, offsets, nominal, belief, vertcat(pull, SX.zeros(3)), target.NMPC)
    collective = target.collective_for(
        moved[ROW.acceleration] + pull, wanted.attitude, moved[ROW.velocity], belief
    )
    torque = dynamics.torque_for(wanted.body_rate, wanted.body_acceleration, belief.vehicle)
    torque -= belief.outside_torque(wanted.attitude, moved[ROW.velocity], collective)
    acting = dynamics.thrusts_for(collective, torque, belief.vehicle)
    thrusts = commands_for(acting, belief.effectiveness)
    ahead = _planned_input(row, shared["next_row"], size) - row[ROW.thrusts]
    ahead = target.as_believed(ahead, nominal, belief.vehicle)
    limits = belief.vehicle.thrust_min, belief.ceiling
    aim = moved[ROW.position], moved[ROW.velocity], wanted.attitude, wanted.body_rate
    state = vertcat(*aim, clip(thrusts, *limits) / nominal.mass)
    return state[:size], clip(thrusts + ahead, *limits) / nominal.mass


def _defect(shared: dict[str, SX], guess: SX, dt: SX) -> SX:
    """What one coarse step along the plan misses. Added back, the grid costs no accuracy."""
    size, nominal = guess.numel(), vehicle.Vehicle(shared["nominal"])
    start, end = _planned(shared["row"], size), _planned(shared["next_row"], size)
    start[STATE.attitude] *= if_else(dot(start[STATE.attitude], guess[STATE.attitude]) < 0, -1, 1)
    commands = _planned_input(shared["row"], shared["next_row"], size)
    reached = Belief.undisturbed(nominal).step(start, commands, dt)
    end[STATE.attitude] *= if_else(dot(end[STATE.attitude], reached[STATE.attitude]) < 0, -1, 1)
    defect = (end - reached) / _scale(size, nominal.mass)
    # Where the plan jumps or cannot be flown, the defect would hide that from the solver.
    angle = 2 * length(defect[STATE.attitude]) + length(defect[STATE.body_rate]) * dt / 2
    wrong = (
        angle + length(defect[STATE.position]) + length(defect[STATE.velocity]) / 5
    ) / MOST_DEFECT
    # Thrusts that were cut to a limit fall short by little in each step, but in every one.
    thrusts = vertcat(shared["row"][ROW.thrusts], shared["next_row"][ROW.thrusts])
    is_whole = casadi.mmin((thrusts > nominal.thrust_min) * (thrusts < nominal.thrust_max))
    return defect * is_whole * clip(2 - 2 * wrong, 0, 1)


def _root_weights(shared: dict[str, SX], guess: SX, aim: SX, costate: SX, dt: SX) -> SX:
    """The square roots of `WEIGHTS` for one stage."""
    settings, belief = shared["settings"], Belief(shared["belief"])
    miss = guess[STATE.position] - aim[STATE.position]
    # Reweighting makes the cost grow linearly past the bound, so that its pull is bounded. Height
    # comes before the path: a loss of it pulls in full, however far off the vehicle is.
    error = vertcat(length(miss), length(miss), if_else(miss[2] < 0, miss[2], length(miss)))
    easing = if_else(
        settings[SETTINGS.safeguards],
        1 / sqrt(1 + (error / settings[SETTINGS.error_bound]) ** 2),
        1,
    )
    # What a unit of acceleration along the thrust axis would gain, by the last solution.
    gain = -dot(costate[STATE.velocity], quaternion.body_z(guess[STATE.attitude]))
    gain *= settings[SETTINGS.safeguards] * STAGE
    # Gauss-Newton does not see that tilting away from a hard pull loses thrust, and overshoots.
    # A cost on the step alone restores that curvature without moving the solution.
    damping = DAMPING * fmax(gain, 0) * fmax(sum1(guess[-4:]), 0)
    weights = {name: settings[getattr(SETTINGS, name)] for name in _KEYS}
    weights["position"] *= easing
    # Yaw that comes more readily than the file says is not to be steered any faster for that.
    filed, found = (
        each.mass * each.torque_coefficient / each.inertia[2]
        for each in (vehicle.Vehicle(shared["nominal"]), belief.vehicle)
    )
    for name in ("attitude", "body_rate"):
        weights[name][2] *= casadi.fmin(filed / found, 1) ** 2
    # Rotors that are a little stronger than the file's are flown a little more tightly.
    gain_of_thrust = shared["nominal"][VEHICLE.mass] / belief.vehicle.mass
    strength = casadi.fmin(gain_of_thrust, fmax(gain_of_thrust / 1.5, 1))
    # A fourth power slows the attitude as much as DFBC's. But the NMPC also leads a lag that may
    # be misjudged, and so needs more.
    weights["thrust"] *= strength**2 / belief.pace**6
    # With no thrust to spare, the attitude is not to be traded for a height that is lost anyway.
    spare = sum1(belief.usable) / (belief.vehicle.mass * GRAVITY) - 1
    for name in ("attitude", "body_rate"):
        weights[name][:2] *= 1 + STEADYING * clip(2 - spare / LEAST_SPARE, 0, 1)
    # Pointing the wrong way with the rotors off, the attitude moves nothing, and would stay so.
    weights["attitude"][:2] += RIGHTING * fmax(-gain, 0)
    joined = WEIGHTS.join(**weights, rate_excess=RATE_LIMIT_WEIGHT, tilt_step=damping)
    return sqrt(joined * dt / STAGE)


def _aligned(state: SX, attitude: SX) -> SX:
    """The state or node with a quaternion of unit length, and of the sign nearer to `attitude`."""
    own, result = state[STATE.attitude], SX(state)
    result[STATE.attitude] = own * if_else(dot(own, attitude) < 0, -1, 1) / casadi.norm_2(own)
    return result


def _start(size: int) -> casadi.Function:
    """Stamps jitter, and at 20 m/s a millisecond would pass for an error of 2 cm."""
    given = symbols(state=size, ends=2 * (size + 4), share=1)
    first, second = (node[:size] for node in casadi.vertsplit(given["ends"], size + 4))
    start = _aligned(given["state"], first[STATE.attitude]) - given["share"] * (second - first)
    return function("nmpc_start", given, {"start": start})


def _plausible(size: int) -> casadi.Function:
    given = symbols(node=size + 4, settings=SETTINGS.size)
    node, has_safeguards = given["node"], given["settings"][SETTINGS.safeguards]
    # A step that stretches a quaternion this far has left its linearisation behind.
    is_stretched = has_safeguards * casadi.sumsqr(node[STATE.attitude]) > 4
    is_calm = casadi.mmax(fabs(node[STATE.body_rate])) <= PLAUSIBLE_RATE
    is_finite = fabs(sum1(node)) < casadi.inf
    return function("nmpc_plausible", given, {"verdict": is_finite * is_calm * (1 - is_stretched)})


@cache
def pose(motor_lag: bool) -> Problem:
    """The problem: with four more states for the rotors if `motor_lag`."""
    size = STATE.size if motor_lag else RIGID_STATES
    shared = symbols(
        row=ROW.size,
        next_row=ROW.size,
        offsets=derating.OFFSETS,
        nominal=VEHICLE.size,
        belief=BELIEF.size,
        settings=SETTINGS.size,
    )
    own = symbols(ends=2 * (size + 4), share=1, attitude=4, costate=size, dt=1)
    settings, dt = shared["settings"], own["dt"]
    before, after = casadi.vertsplit(own["ends"], size + 4)
    guess = _aligned(before + own["share"] * (after - before), own["attitude"])
    aim_state, aim_input = _reference(shared, guess, size)
    values = {
        "dt": dt,
        "mass": shared["nominal"][VEHICLE.mass],
        "belief": shared["belief"],
        "defect": settings[SETTINGS.feedforward] * _defect(shared, guess[:size], dt),
        "state": aim_state,
        "input": aim_input,
        "guess": guess[STATE.attitude],
        "weights": _root_weights(shared, guess, aim_state, own["costate"], dt),
        "rate_limit": settings[SETTINGS.rate_limit],
    }
    p = symbols(**{name: value.numel() for name, value in values.items()})
    x, u = SX.sym("x", size), SX.sym("u", 4)
    scale = _scale(size, p["mass"])
    following = Belief(p["belief"]).step(x * scale, u * p["mass"], p["dt"]) / scale + p["defect"]
    weights = WEIGHTS.split(p["weights"])
    terms = [weights[name] * residual for name, residual in _residuals(x, u, p).items()]
    stage = function(
        "stage",
        {"x": x, "u": u, "p": vertcat(*p.values())},
        {
            "following": following,
            "residuals": vertcat(*terms),
            "last_residuals": vertcat(*(t for t in terms if not casadi.depends_on(t, u))),
        },
    )
    aim = function("nmpc_aim", shared, {"node": vertcat(*_reference(shared, shared["row"], size))})
    # Each node's quaternion takes its sign from the node before.
    results = {"guess": guess, "p": vertcat(*values.values()), "next_attitude": values["guess"]}
    set_up = function("nmpc_set_up", shared | own, results)
    return Problem(stage, aim, set_up, _start(size), _plausible(size))
