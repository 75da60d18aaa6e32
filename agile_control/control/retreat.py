"""Paths to fall back on when the vehicle has less thrust than its file says.

A controller falls far behind a plan that saturates it for longer than it looks ahead. So a plan
carries offsets to the nearest path for each of a few lower thrusts. The thrust limit is convex,
which makes a blend of two such paths flyable with the same blend of their thrusts.
"""

from functools import cache

import casadi
import numpy as np
from casadi import SX, exp, fmax, fmin

from agile_control.codegen import function, symbols
from agile_control.config.vehicle import VehicleConfig
from agile_control.control import point_mass
from agile_control.messages.fields import Array
from agile_control.model.filters import clip

# A row is the share of the thrust that the plan needs, then for each level the offsets of
# the position and of its first four derivatives.
LEVELS = (0.1, 0.3, 0.6, 1.0)  # of the way from that share down to the weakest
WEAKEST = 0.62
OFFSETS = 15
COLUMNS = 1 + len(LEVELS) * OFFSETS
NONE = np.zeros((2, COLUMNS))

STRIDE = 10  # rows of a plan for each point at which the limit is held
SMOOTHING = 0.2  # s; DFBC needs gentler corrections than a rehearsal does
MARGIN = 0.2  # of the missing thrust, given up besides, to leave some for catching up
ALLOWANCE = 0.015  # of the thrust: a shortfall this small is left to the plan's own reserve
FILTER_TIME = 0.1  # s, against noise in the observed thrust


def tabulate(wanted: Array, planned: Array, duration: float, vehicle: VehicleConfig) -> Array:
    """Offsets from the `planned` flat outputs to those nearest the `wanted` ones."""
    needed = min(point_mass.share_needed(wanted, vehicle), 1.0)
    if needed <= WEAKEST or WEAKEST * vehicle.thrust_max < 1.3 * vehicle.hover_thrust:
        return NONE
    columns = [np.full((len(wanted), 1), needed)]
    for level in LEVELS:
        share = needed - (1 + MARGIN) * level * (needed - WEAKEST)
        # Against a heavier vehicle, the lift shrinks along with the thrust.
        weaker = vehicle.model_copy(
            update={"thrust_max": share * vehicle.thrust_max, "lift": share * vehicle.lift}
        )
        path = point_mass.corrected(wanted, duration, weaker, STRIDE, SMOOTHING)
        columns.append((path - planned)[:, :OFFSETS])
    return np.hstack(columns)


def offsets(row: SX, shortfall: SX, caution: SX | float) -> SX:
    """The blend for a vehicle that lacks this share of its thrust. `caution` scales how far."""
    depth = caution * (row[0] - 1 + shortfall) / fmax(row[0] - WEAKEST, 1e-6)
    blend, above = SX.zeros(OFFSETS), 0.0
    for level, table in zip(LEVELS, casadi.vertsplit(row[1:], OFFSETS), strict=True):
        blend += clip((depth - above) / (level - above), 0, 1) * (table - blend)
        above = level
    return blend


@cache
def present() -> casadi.Function:
    """Smooths the observed shortfall, which starts at zero, and gives DFBC its offsets."""
    given = symbols(row=COLUMNS, thrust_share=1, shortfall=1, dt=1)
    observed, shortfall = 1 - fmin(given["thrust_share"] + ALLOWANCE, 1), given["shortfall"]
    shortfall += (1 - exp(-given["dt"] / FILTER_TIME)) * (observed - shortfall)
    blend = offsets(given["row"], shortfall, 1.0)
    return function("retreat", given, {"offsets": blend, "next_shortfall": shortfall})
