"""How much thrust the vehicle lacks for the plan around it, by what the observer has learnt.

That depends on the path: the air's torque and the inflow cost thrust only at speed.
"""

from functools import cache

import casadi
import numpy as np
from casadi import SX, exp, fmax, fmin, if_else, mmax

from agile_control.control import derating
from agile_control.control.plan import ROW
from agile_control.core.codegen import function, symbols
from agile_control.core.model import GRAVITY, air, dynamics, quaternion
from agile_control.core.model.belief import Belief
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import length
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

# Of the thrust. Giving way costs its distance for certain, so a shortfall as small as a plan's
# reserve is left to the controller. Of a greater one, it is left the allowance.
HARMLESS, ALLOWANCE = 0.04, 0.015
FILTER_TIME = 0.1  # s, against noise in the observed thrust

# Seconds from now at which the plan is held against the believed vehicle, one of them a tick.
LOOKS = tuple(np.linspace(-1.5, 3.0, 64).tolist())
NEAR = 1.0  # s within which a shortfall counts in full
FADING = 0.1  # of the usage for each second beyond, so that the blend changes slowly

# The greatest usage in this sweep through `LOOKS`, and in the last.
MEMORY = Layout(peak=1, last_peak=1)


def _usage(row: SX, vehicle: Vehicle) -> SX:
    """The share of its thrust that the busiest rotor needs to hold a row's path against the air."""
    attitude = quaternion.normalised(row[ROW.attitude])
    airspeed = quaternion.unrotate(attitude, row[ROW.velocity])
    force = vehicle.mass * quaternion.unrotate(attitude, row[ROW.acceleration] + UP * GRAVITY)
    collective = length(force)
    for _ in range(2):
        collective = length(force - air.force(airspeed, collective, vehicle))
    holding = -air.torque(airspeed, collective, vehicle)
    # A repaired plan may let the air turn the vehicle for a moment, and so needs less.
    turning = holding + dynamics.torque_for(row[ROW.body_rate], row[ROW.body_acceleration], vehicle)
    needs = (mmax(dynamics.thrusts_for(collective, one, vehicle)) for one in (holding, turning))
    return fmin(*needs) / vehicle.thrust_max


@cache
def look() -> casadi.Function:
    """Takes one more look along the plan, smooths the shortfall, and gives DFBC its offsets."""
    given = symbols(
        row=derating.COLUMNS,
        seen=ROW.size,
        look=1,
        thrust_share=1,
        memory=MEMORY.size,
        shortfall=1,
        dt=1,
    )
    belief, memory, ahead = Belief(), given["memory"], given["look"]
    usage = _usage(given["seen"], belief.vehicle) - FADING * fmax(casadi.fabs(ahead) - NEAR, 0)
    peak = fmax(memory[MEMORY.peak], usage)
    memory = if_else(
        ahead == LOOKS[-1],
        MEMORY.join(last_peak=peak),
        MEMORY.join(peak=peak, last_peak=memory[MEMORY.last_peak]),
    )
    # A plan that needs this share of the file's thrust fits once it has shrunk by its peak usage.
    needed = given["row"][0]
    fitting = if_else(needed > 0, needed / fmax(memory[MEMORY.last_peak], needed), 1)
    lacking = 1 - fmin(given["thrust_share"], fitting)
    lacking = fmax(fmin(2 * (lacking - HARMLESS), lacking - ALLOWANCE), 0)
    shortfall = given["shortfall"]
    shortfall += (1 - exp(-given["dt"] / FILTER_TIME)) * (lacking - shortfall)
    return function(
        "shortfall",
        {**given, "belief": belief.vector},
        {
            "offsets": derating.offsets(given["row"], shortfall, 1.0),
            "next_memory": memory,
            "smoothed": shortfall,
        },
    )
