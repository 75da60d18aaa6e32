"""Follow the rotors: their present thrusts, and the most that they can still give."""

from functools import cache

import casadi
import numpy as np
from casadi import SX, dot, exp, fmin, if_else, logic_and, mmax, sqrt, sum1, vertcat

from agile_control.codegen import Kernel, function
from agile_control.messages.fields import Array
from agile_control.model import dynamics
from agile_control.model.dynamics import YAW_SIDE
from agile_control.model.vehicle import Vehicle

SMOOTHING_TIME = 0.008  # s in which readings override the motor model
CEILING_FALL_TIME = 0.05  # s
CEILING_RECOVERY = 0.01  # of the top speed, each second
SHORTFALL = 0.02  # of the speed, beyond which the rotors count as held back
LEAST_CEILING = 0.75  # of the top speed; a shortfall lower down has another cause


class MotorTracker:
    """Reads `commands` [N] and `measured` [rad/s], and writes `thrusts` [N].

    `speeds` holds the readings with any missing one filled in, and `ceiling[0]` the highest thrust
    that a rotor reaches [N], which falls with the battery.
    """

    def __init__(self, memory: Array, **arrays: Array) -> None:
        kernel = Kernel(_motor_tracker(), memory=memory, next_memory=memory, **arrays)
        self.step = kernel.run
        self.speeds, self.ceiling = kernel["speeds"], kernel["ceiling"]


def fresh_memory(rotor_speeds: Array) -> Array:
    """The tracker's memory for rotors that turn at these speeds."""
    return np.concatenate([rotor_speeds, [0.0, 1.0]])


@cache
def _motor_tracker() -> casadi.Function:
    memory, commands, measured = SX.sym("memory", 6), SX.sym("commands", 4), SX.sym("measured", 4)
    dt, vehicle = SX.sym("dt"), Vehicle()
    estimate, sure_speed, ceiling = memory[:4], memory[4], memory[5]
    top_speed = sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
    asked = dynamics.speeds_for(commands, vehicle)

    modelled = dynamics.speeds_after(estimate, asked, dt, vehicle)
    speeds = if_else(casadi.fabs(measured) < casadi.inf, measured, modelled)
    innovation = speeds - modelled
    # With rotor inertia, the inner loop gets the asked yaw torque from other speeds than asked.
    innovation -= (vehicle.rotor_inertia > 0) * YAW_SIDE * dot(YAW_SIDE, innovation) / 4
    estimate = modelled + (1 - exp(-dt / SMOOTHING_TIME)) * innovation

    # Even motors half as quick as the file's would have reached this mean speed.
    gap = sum1(asked) / 4 - sure_speed
    sure_speed += if_else(gap < 0, 1, 1 - exp(-dt / (2 * vehicle.motor_time_constant))) * gap
    fastest = mmax(speeds) / top_speed
    held_back = logic_and(sum1(speeds) / 4 < (1 - SHORTFALL) * sure_speed, fastest > LEAST_CEILING)
    fall = (1 - exp(-dt / CEILING_FALL_TIME)) * (fastest - ceiling)
    ceiling = fmin(ceiling + if_else(held_back, fall, CEILING_RECOVERY * dt), 1)
    return function(
        "motor_tracker",
        {
            "memory": memory,
            "commands": commands,
            "measured": measured,
            "dt": dt,
            "nominal": vehicle.vector,
        },
        {
            "next_memory": vertcat(estimate, sure_speed, ceiling),
            "thrusts": dynamics.rotor_thrusts(estimate, vehicle),
            "speeds": speeds,
            "ceiling": ceiling**2 * vehicle.thrust_max,
        },
    )
