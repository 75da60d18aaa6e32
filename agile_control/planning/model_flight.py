"""Fly the stretches of a plan that break a limit, on the model, and keep what came of it.

What is flown is a solution of the dynamics within every limit, so both controllers can follow it.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from casadi import sum1, vertcat

from agile_control.config.control import NmpcConfig, NmpcWeights
from agile_control.config.schema import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.control.dfbc import Dfbc
from agile_control.control.estimate import Estimate
from agile_control.control.nmpc import Nmpc
from agile_control.control.plan import ROW, Plan, Segment
from agile_control.control.reference import Reference
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model import quaternion
from agile_control.core.model.belief import STATE, Belief, as_filed
from agile_control.reference.flatness import keep_sign

WARNING_TIME = 0.6  # s before a broken limit at which the controller takes over
LOST = 3.0  # m from the plan, at which the flight is given up
NMPC_STRIDE = 4
# With the exact model and no noise, the NMPC can afford weights that no real flight could.
WEIGHTS = NmpcWeights(
    position=(3000.0, 3000.0, 3000.0),
    velocity=(10.0, 10.0, 10.0),
    attitude=(2.0, 2.0, 200.0),
    body_rate=(0.1, 0.1, 0.1),
    thrust=0.1,
)
STATE_COLUMNS = np.r_[ROW.position, ROW.velocity, ROW.attitude, ROW.body_rate, ROW.thrusts]
FLOWN_COLUMNS = np.r_[STATE_COLUMNS, ROW.acceleration, ROW.body_acceleration, ROW.commands]
# How near the plan the flight must be to hand back: position, velocity, attitude and rates.
REJOINED = np.repeat([1e-3, 5e-3, 2e-3, 5e-2], [3, 3, 4, 3])


class ModelPilot(NamedTuple):
    """A controller on the model. `steer` is also told whether it has only just taken over."""

    steer: Callable[[Estimate, Reference, bool], Array]  # gives the thrusts [N]
    stride: int  # rows for which they are held


def nmpc_pilot(config: Config, row_time: float) -> ModelPilot:
    """Looks ahead, and gives up heading before position."""
    features = config.features.model_copy(
        update={"motor_lag_compensation": True, "nmpc_safeguards": True, "drag_feedforward": True}
    )
    first_step = max(NMPC_STRIDE * row_time, 0.001)
    # Only stretches at the limits are flown, where the unconstrained optimum is of no use.
    settings = NmpcConfig(
        first_step=first_step, weights=WEIGHTS, error_bound=0.1, try_unconstrained=False
    )
    config = config.model_copy(update={"features": features, "nmpc": settings})
    return _solving(Nmpc(config), 2, NMPC_STRIDE)


def own_pilot(config: Config, row_time: float) -> ModelPilot:
    """The controller that is to fly, as it is tuned. DFBC stands in for a user's."""
    if config.controller == "nmpc":
        return _solving(Nmpc(config), 1, max(round(1 / config.nmpc.rate / row_time), 1))
    dfbc = Dfbc(config)
    return ModelPilot(lambda state, reference, _: dfbc.update(state, reference), 1)


def _solving(nmpc: Nmpc, solves: int, stride: int) -> ModelPilot:
    def steer(state: Estimate, reference: Reference, is_new: bool) -> Array:
        for _ in range(10 if is_new else solves):
            nmpc.solve(state.vector, state.belief, reference)
        return nmpc.thrusts

    return ModelPilot(steer, stride)


def flown(
    wanted: Plan, beyond: Plan, broken: Array, pilot: ModelPilot, vehicle: VehicleConfig
) -> Array | None:
    """The table of `wanted`, flown wherever a row is `broken`; None if the pilot gets lost.

    `beyond` carries on after it.
    """
    table, rows = wanted.table.copy(), len(wanted.table)
    dt = wanted.duration / (rows - 1)
    so_far = np.concatenate([[0], np.cumsum(broken)])
    until = np.minimum(np.arange(rows) + round(WARNING_TIME / dt), rows)
    trouble_ahead = so_far[until] > so_far[:-1]

    reference, stride = Reference(), pilot.stride
    reference.follow([Segment(0.0, wanted), Segment(wanted.duration, beyond)])
    estimate = Estimate(belief=as_filed(vehicle))
    state = estimate.vector
    kernel = Kernel(_fly(), state=state, belief=estimate.belief, dt=np.array([dt]))
    fly = kernel.taking("commands", giving="row")
    is_flown, flying = np.zeros(rows, dtype=bool), False
    for row in range(0, rows, stride):
        if not (flying or trouble_ahead[row]):
            continue
        planned = wanted.table[row, STATE_COLUMNS]
        if not flying:
            state[:], flying = planned, True
        planned[STATE.attitude] *= np.sign(planned[STATE.attitude] @ state[STATE.attitude])
        miss = np.abs(state - planned)[: len(REJOINED)]
        if not miss[:3].max() < LOST:
            return None
        if not trouble_ahead[row] and (miss < REJOINED).all():
            flying = False
            continue
        reference.move_to(row * dt)
        commands = pilot.steer(estimate, reference, not (row and is_flown[row - 1]))
        for held in table[row : row + stride]:
            held[FLOWN_COLUMNS] = fly(commands)
        is_flown[row : row + stride] = True

    table[is_flown, ROW.jerk] = np.gradient(table[:, ROW.acceleration], dt, axis=0)[is_flown]
    table[is_flown, ROW.snap] = np.gradient(table[:, ROW.jerk], dt, axis=0)[is_flown]
    keep_sign(table[:, ROW.attitude])
    return table


@recipe
def _fly() -> casadi.Function:
    """A row, in the order of `FLOWN_COLUMNS`, and the state at the next."""
    given, belief = symbols(state=STATE.size, commands=4, dt=1), Belief()
    state, commands = given["state"], given["commands"]
    thrusts = state[STATE.thrusts]
    linear = belief.acceleration(state[STATE.attitude], state[STATE.velocity], sum1(thrusts))
    row = vertcat(state, linear, belief.angular_acceleration(state, thrusts), commands)
    following = belief.step(state, commands, given["dt"])
    following[STATE.attitude] = quaternion.normalised(following[STATE.attitude])
    outputs = {"row": row, "next_state": following}
    return function("model_flight", {**given, "belief": belief.vector}, outputs)
