"""The vehicle over one interval of a race: how it moves, and what limits it.

Each thrust changes evenly through an interval. The kernels are of one node, so they serve every
track and vehicle.
"""

from collections.abc import Callable
from functools import cache

import casadi
import numpy as np
from casadi import SX, fmax, if_else, sqrt, sum1, vertcat

from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, dynamics
from agile_control.core.model.belief import RIGID_STATES, STATE
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle
from agile_control.reference.planned import rigid_rate
from agile_control.reference.yawing import YAW_SHARE

# Thrusts are shares of `thrust_max`. An interval lasts `stretch` times its stage's `step`.
# Then come the inputs: by how much the thrusts and the stretch differ at the next node.
NODE = Layout(**STATE.sizes, stretch=1, change=4, restretch=1)
# What is fixed for an interval: `least` and `most` are thrusts, and `rate_lag` is a board's, or 0.
# `turning_scale` is one over the limit on roll and pitch acceleration.
STAGE = Layout(step=1, least=1, most=1, rate_limit=3, rate_lag=1, turning_scale=1)
LIMITS = Layout(rotors=12, rates=16, yaw_torque=2)  # each is kept at or above zero
LEAST_THRUST = 0.002  # of `thrust_max`; from zero, a lagging rotor's thrust cannot rise evenly


@cache
def _kernels() -> dict[str, casadi.Function]:
    given = symbols(node=NODE.size, stage=STAGE.size, vehicle=VEHICLE.size)
    node, stage, vehicle = given["node"], STAGE.split(given["stage"]), Vehicle(given["vehicle"])
    time = stage["step"] * node[NODE.stretch]
    rate = rigid_rate(
        vertcat(node[:RIGID_STATES], node[NODE.thrusts] * vehicle.thrust_max), vehicle
    )
    motion = vertcat(time * rate, node[NODE.change], SX.zeros(NODE.size - STATE.size))
    jerk = casadi.jtimes(rate[NODE.velocity], node, motion) / time
    values = {
        "motion": motion,  # a node's change with the share of its interval that has passed
        "limits": _limits(NODE.split(node), stage, time, rate[NODE.body_rate], vehicle),
        "kinematics": vertcat(node[:6], rate[NODE.velocity], jerk),
    }
    return {
        name: function(
            f"race_{name}", given, {"value": value, "slope": casadi.jacobian(value, node).T}
        )
        for name, value in values.items()
    }


def _limits(
    node: dict[str, SX], stage: dict[str, SX], time: SX, turning: SX, vehicle: Vehicle
) -> SX:
    first, last = node["thrusts"], node["thrusts"] + node["change"]
    # A motor is told its speed plus the lag times its acceleration. These are times its speed.
    lead = vehicle.motor_time_constant * node["change"] / (2 * time)
    first_speed, last_speed = (sqrt(fmax(thrusts, LEAST_THRUST / 2)) for thrusts in (first, last))
    rotors = vertcat(
        first_speed * sqrt(stage["most"]) - first - lead,
        last_speed * sqrt(stage["most"]) - last - lead,
        last + lead - last_speed * sqrt(stage["least"]),
    )
    # A parabola stays between its ends and the point where their tangents meet. A board's set
    # point leads by the lag of its rate loop.
    ahead = node["body_rate"] + fmax(time / 2, stage["rate_lag"]) * turning
    rates = vertcat(node["body_rate"] / stage["rate_limit"], ahead / stage["rate_limit"])
    rates = vertcat(rates, stage["turning_scale"] * turning[:2])
    # The yaw that a board is given, as a difference of thrusts.
    allowed = YAW_SHARE * fmax(sum1(first), vehicle.mass * GRAVITY / (2 * vehicle.thrust_max))
    lever = vehicle.torque_coefficient / vehicle.thrust_coefficient
    yawing = turning[2] * vehicle.inertia[2] / (lever * vehicle.thrust_max)
    yaw = if_else(stage["rate_lag"] > 0, vertcat(allowed - yawing, allowed + yawing), 1)
    return vertcat(rotors, 1 - rates, 1 + rates, yaw)


def evaluated(name: str, nodes: Array, stages: Array, vehicle: Array) -> tuple[Array, Array]:
    """The values (nodes, rows) of motion, limits or kinematics, and their slopes by `NODE`."""
    found = Kernel(_kernels()[name], vehicle=vehicle).over_rows(
        len(nodes), node=nodes, stage=stages
    )
    return found["value"], found["slope"].reshape(len(nodes), -1, NODE.size)


def integrated(
    nodes: Array, motion: Callable[[Array], tuple[Array, Array]], steps: int
) -> list[Array]:
    """After each of 0 to `steps` steps through the interval, a matrix for each node.

    Its first column is the node by then, and the others are its slope by the node at the start.
    """

    def derivative(both: Array) -> Array:
        value, slope = motion(both[:, :, 0])
        rate: Array = slope @ both
        rate[:, :, 0] = value
        return rate

    passed = [np.dstack([nodes, np.broadcast_to(np.eye(NODE.size), (*nodes.shape, NODE.size))])]
    for _ in range(steps):
        passed.append(dynamics.runge_kutta(derivative, passed[-1], 1 / steps))
    return passed
