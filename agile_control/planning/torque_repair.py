"""Fly the stretches of a plan that cannot be flown, on the model, and keep what came of it.

An NMPC with the exact model and no noise can afford weights that no real flight could. What it
flies is a solution of the dynamics within every limit, so both controllers can follow it.
"""

from functools import cache

import casadi
import numpy as np
from casadi import sum1, vertcat

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.control import NmpcConfig, NmpcWeights
from agile_control.config.schema import Config
from agile_control.control.nmpc import Nmpc
from agile_control.control.plan import ROW, Plan, Segment
from agile_control.control.reference import Reference
from agile_control.messages.fields import Array
from agile_control.model import quaternion
from agile_control.model.belief import BELIEF, STATE, Belief
from agile_control.model.vehicle import VEHICLE, pack

STRIDE = 4  # rows for which one command is held
WARNING_TIME = 0.6  # s before a broken limit at which the rehearsal takes over
LOST = 3.0  # m from the plan, at which the rehearsal is given up
WEIGHTS = NmpcWeights(
    position=(3000.0, 3000.0, 3000.0),
    velocity=(10.0, 10.0, 10.0),
    attitude=(2.0, 2.0, 200.0),
    body_rate=(0.1, 0.1, 0.1),
    thrust=0.1,
)
STATE_COLUMNS = np.r_[ROW.position, ROW.velocity, ROW.attitude, ROW.body_rate, ROW.thrusts]
FLOWN_COLUMNS = np.r_[STATE_COLUMNS, ROW.acceleration, ROW.body_acceleration, ROW.commands]
# How near the plan the rehearsal must be to hand back: position, velocity, attitude and rates.
REJOINED = np.repeat([1e-3, 5e-3, 2e-3, 5e-2], [3, 3, 4, 3])


def rehearsed(wanted: Plan, beyond: Plan, broken: Array, config: Config) -> Array:
    """The table of `wanted`, flown wherever a row is `broken`. `beyond` carries on after it."""
    table, rows = wanted.table.copy(), len(wanted.table)
    dt = wanted.duration / (rows - 1)
    so_far = np.concatenate([[0], np.cumsum(broken)])
    until = np.minimum(np.arange(rows) + round(WARNING_TIME / dt), rows)
    trouble_ahead = so_far[until] > so_far[:-1]

    reference, state = Reference(), np.zeros(STATE.size)
    reference.follow([Segment(0.0, wanted), Segment(wanted.duration, beyond)])
    belief = BELIEF.pack(**VEHICLE.split(pack(config.vehicle)))
    nmpc = Nmpc(_settings(config, STRIDE * dt))
    fly = Kernel(
        _fly(),
        state=state,
        following=state,
        commands=nmpc.thrusts,
        belief=belief,
        dt=np.array([dt]),
    )
    flown, flying = np.zeros(rows, dtype=bool), False
    for row in range(0, rows, STRIDE):
        planned = wanted.table[row, STATE_COLUMNS]
        if not flying and trouble_ahead[row]:
            state[:], flying = planned, True
        if not flying:
            continue
        planned[STATE.attitude] *= np.sign(planned[STATE.attitude] @ state[STATE.attitude])
        miss = np.abs(state - planned)[: len(REJOINED)]
        if not miss[:3].max() < LOST:
            return wanted.table
        if not trouble_ahead[row] and (miss < REJOINED).all():
            flying = False
            continue
        reference.move_to(row * dt)
        for _ in range(2 if row and flown[row - 1] else 10):
            nmpc.solve(state, belief, reference)
        fly()
        table[row : row + STRIDE, FLOWN_COLUMNS] = fly["rows"].reshape(STRIDE, -1)[: rows - row]
        flown[row : row + STRIDE] = True

    table[flown, ROW.jerk] = np.gradient(table[:, ROW.acceleration], dt, axis=0)[flown]
    table[flown, ROW.snap] = np.gradient(table[:, ROW.jerk], dt, axis=0)[flown]
    return table


def _settings(config: Config, first_step: float) -> Config:
    features = config.features.model_copy(
        update={"motor_lag_compensation": True, "nmpc_safeguards": True, "drag_feedforward": True}
    )
    nmpc = NmpcConfig(
        horizon=0.9, first_step=max(first_step, 0.001), weights=WEIGHTS, error_bound=0.1
    )
    return config.model_copy(update={"features": features, "nmpc": nmpc})


@cache
def _fly() -> casadi.Function:
    """The rows, in the order of `FLOWN_COLUMNS`, of one held command; and the state after it."""
    given, belief = symbols(state=STATE.size, commands=4, dt=1), Belief()
    state, commands, rows = given["state"], given["commands"], []
    for _ in range(STRIDE):
        rows += [
            state,
            belief.acceleration(
                state[STATE.attitude], state[STATE.velocity], sum1(state[STATE.thrusts])
            ),
            belief.angular_acceleration(state[STATE.body_rate], state[STATE.thrusts]),
            commands,
        ]
        state = belief.step(state, commands, given["dt"])
        state[STATE.attitude] = quaternion.normalised(state[STATE.attitude])
    return function(
        "rehearsal",
        {**given, "belief": belief.vector},
        {"rows": vertcat(*rows), "following": state},
    )
