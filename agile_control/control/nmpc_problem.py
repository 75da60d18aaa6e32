"""The NMPC's optimal control problem as CasADi functions, and the library built from them.

The solver's thrusts are over the vehicle's mass, so that one set of weights and tolerances serves
every vehicle.
"""

from functools import cache
from pathlib import Path

import casadi
from casadi import SX, dot, fmax, if_else, sqrt, sum1, vertcat

from agile_control.codegen import build_library, function, symbols
from agile_control.codegen.kernel import write_functions
from agile_control.control import derating, plan, target
from agile_control.control.plan import ROW
from agile_control.model import dynamics, quaternion, vehicle
from agile_control.model.belief import BELIEF, RIGID_STATES, STATE, Belief
from agile_control.model.filters import clip, length, shortened
from agile_control.model.vehicle import VEHICLE

# The settings: weights on the 12 state errors and on thrust, then these.
RATE_LIMIT, ERROR_BOUND, SAFEGUARDS, FEEDFORWARD, SETTINGS = slice(13, 16), 16, 17, 18, 19

STAGE = 0.05  # s, the stage length for which weights are given
RATE_LIMIT_WEIGHT = 20.0  # s^2/rad^2
DAMPING = 6.0  # 4 would be the exact curvature, since a quaternion holds half the angle
RIGHTING = 40.0  # m/s^2
RESCUE_GAINS = (8.0, 4.0)  # 1/s^2, 1/s
RESCUE_THRESHOLD = 6.0  # m/s^2
MOST_DEFECT = 0.05  # rad; beyond this a reference is not a solution of the dynamics
CAUTION = 0.6  # of DFBC's retreat; the horizon copes with the rest
BLOCK = 4  # stages condensed into one
SOURCE = Path(__file__).with_name("nmpc.c")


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


def _reference(shared: dict[str, SX], motion: SX, offsets: SX, size: int) -> tuple[SX, SX]:
    """The state and input to aim for, adapted to the vehicle as it is believed to be."""
    row, nominal, belief = (
        shared["row"],
        vehicle.Vehicle(shared["nominal"]),
        Belief(shared["belief"]),
    )
    moved = row[: derating.OFFSETS] + offsets
    # Far from the plan, its attitude is a poor guide: lean towards the plan instead.
    pull = shortened(
        RESCUE_GAINS[0] * (moved[ROW.position] - motion[STATE.position]), target.NMPC.most_pull
    )
    pull += RESCUE_GAINS[1] * (moved[ROW.velocity] - motion[STATE.velocity])
    pull = shared["settings"][SAFEGUARDS] * (pull - shortened(pull, RESCUE_THRESHOLD))
    wanted = target.adapt(row, offsets, nominal, belief, vertcat(pull, SX.zeros(3)), target.NMPC)
    collective = target.collective_for(
        moved[ROW.acceleration] + pull, wanted.attitude, moved[ROW.velocity], belief
    )
    torque = dynamics.torque_for(wanted.body_rate, wanted.body_acceleration, nominal)
    thrusts = dynamics.thrusts_for(collective, torque - belief.torque, belief.vehicle)
    ahead = _planned_input(row, shared["next_row"], size) - row[ROW.thrusts]
    ahead += sum1(ahead) / 4 * (belief.vehicle.mass / nominal.mass - 1)
    limits = belief.vehicle.thrust_min, belief.vehicle.thrust_max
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
    return defect * clip(2 - 2 * wrong, 0, 1)


def _root_weights(settings: SX, aim: dict[str, SX]) -> SX:
    """Square roots of the weights on the 12 errors, thrust, rate excess and the tilt step."""
    error = length(aim["guess"][STATE.position] - aim["aim_state"][STATE.position])
    # Reweighting makes the cost grow linearly past the bound, so that its pull is bounded.
    easing = if_else(settings[SAFEGUARDS], 1 / sqrt(1 + (error / settings[ERROR_BOUND]) ** 2), 1)
    # What a unit of acceleration along the thrust axis would gain, by the last solution.
    gain = -dot(aim["costate"][STATE.velocity], quaternion.body_z(aim["guess"][STATE.attitude]))
    gain *= settings[SAFEGUARDS] * STAGE
    # Gauss-Newton does not see that tilting away from a hard pull loses thrust, and overshoots.
    # A cost on the step alone restores that curvature without moving the solution.
    damping = DAMPING * fmax(gain, 0) * fmax(sum1(aim["guess_input"]), 0)
    weights = vertcat(easing * settings[:3], settings[3:13], RATE_LIMIT_WEIGHT, damping)
    # Pointing the wrong way with the rotors off, the attitude moves nothing, and would stay so.
    weights[6:8] += RIGHTING * fmax(-gain, 0)
    return sqrt(weights * aim["dt"] / STAGE)


def _functions(size: int) -> tuple[list[casadi.Function], dict[str, int]]:
    """The C functions for a state of this size, and the constants that nmpc.c needs."""
    shared = symbols(
        row=ROW.size,
        next_row=ROW.size,
        nominal=VEHICLE.size,
        belief=BELIEF.size,
        settings=SETTINGS,
    )
    aim = symbols(aim_state=size, aim_input=4, guess=size, guess_input=4, costate=size, dt=1)
    settings = shared["settings"]
    values = {
        "dt": aim["dt"],
        "mass": shared["nominal"][VEHICLE.mass],
        "belief": shared["belief"],
        "defect": settings[FEEDFORWARD] * _defect(shared, aim["guess"], aim["dt"]),
        "state": aim["aim_state"],
        "input": aim["aim_input"],
        "guess": aim["guess"][STATE.attitude],
        "weights": _root_weights(settings, aim),
        "rate_limit": settings[RATE_LIMIT],
    }
    p = symbols(**{name: value.numel() for name, value in values.items()})
    parameters = vertcat(*p.values())

    x, u, nothing = SX.sym("x", size), SX.sym("u", 4), SX.sym("z", 0)
    scale = _scale(size, p["mass"])
    following = Belief(p["belief"]).step(x * scale, u * p["mass"], p["dt"]) / scale + p["defect"]
    attitude_error = quaternion.multiply(
        quaternion.conjugate(p["state"][STATE.attitude]), x[STATE.attitude]
    )
    errors = vertcat(
        x[:6] - p["state"][:6], attitude_error[1:], x[STATE.body_rate] - p["state"][STATE.body_rate]
    )
    residuals = vertcat(
        p["weights"][:12] * errors,
        p["weights"][13] * fmax(casadi.fabs(x[STATE.body_rate]) - p["rate_limit"], 0),
        p["weights"][14]
        * quaternion.multiply(quaternion.conjugate(p["guess"]), x[STATE.attitude])[1:3],
    )
    effort = p["weights"][12] * (u - p["input"])

    def cost(name: str, inputs: SX, outputs: SX) -> casadi.Function:
        slope = casadi.jacobian(outputs, vertcat(inputs, x)).T
        results = [outputs, slope, SX(outputs.numel(), 0)]
        return casadi.Function(name, [x, inputs, nothing, parameters], results)

    slope = casadi.jacobian(following, vertcat(u, x)).T
    own = symbols(motion=6, offsets=derating.OFFSETS)
    weakness = symbols(row=derating.COLUMNS, shortfall=1)
    blend = derating.offsets(weakness["row"], weakness["shortfall"], CAUTION)
    aim_state, aim_input = _reference(shared, own["motion"], own["offsets"], size)
    functions = [
        casadi.Function("dynamics", [x, u, parameters], casadi.cse([following, slope])),
        cost("stage_cost", u, vertcat(residuals, effort)),
        cost("final_cost", SX.sym("u", 0), residuals),
        function("reference", shared | own, {"state": aim_state, "input": aim_input}),
        function("retreat", weakness, {"offsets": blend}),
        function("parameters", shared | aim, {"values": vertcat(*values.values())}),
    ]
    return functions, {
        "NX": size,
        "NY": residuals.numel(),
        "NP": parameters.numel(),
        "COLUMNS": ROW.size,
        "RETREAT_COLUMNS": derating.COLUMNS,
        "OFFSETS": derating.OFFSETS,
        "BLOCK": BLOCK,
        "SAFEGUARDS": SAFEGUARDS,
        "MASS": VEHICLE.mass,
        "THRUST_MIN": VEHICLE.thrust_min,
        "THRUST_MAX": VEHICLE.thrust_max,
    }


def _header(functions: list[casadi.Function], constants: dict[str, int]) -> str:
    lines = [f"#define {name} {value}" for name, value in constants.items()]
    for name in (each.name() for each in functions):
        lines += [
            f"int {name}(const double **, double **, int *, double *, void *);",
            f"int {name}_work(int *, int *, int *, int *), {name}_n_in(void), {name}_n_out(void);",
            f"const int *{name}_sparsity_in(int), *{name}_sparsity_out(int);",
        ]
    return "\n".join([*lines, ""])


@cache
def library(motor_lag: bool) -> Path:
    """The compiled solver: with four more states for the rotors if `motor_lag`."""
    import acados

    functions, constants = _functions(STATE.size if motor_lag else RIGID_STATES)
    header = _header(functions, constants)

    def write(folder: Path) -> list[Path]:
        write_functions(folder / "problem.c", *functions)
        (folder / "problem.h").write_text(header)
        for source in (SOURCE, plan.TIMELINE_SOURCE):
            (folder / source.name).write_text(source.read_text())
        return [folder / SOURCE.name, folder / "problem.c"]

    include = Path(acados.INCLUDE_DIR)
    flags = [
        *(f"-I{include / part}" for part in ("", "blasfeo/include", "hpipm/include")),
        f"-L{acados.LIB_DIR}",
        # An old-style run path also serves the libraries that acados itself needs.
        f"-Wl,--disable-new-dtags,-rpath,{acados.LIB_DIR}",
        "-Wl,-Bsymbolic",
        "-lacados",
    ]
    sources = [header, SOURCE.read_text(), plan.TIMELINE_SOURCE.read_text()]
    identity = "".join([*sources, *(each.serialize() for each in functions)])
    return build_library("nmpc", identity, write, flags)
