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
from agile_control.model.filters import clip

# A row is the share of the thrust that the plan needs, then for each level the offsets of
# the position and of its first four derivatives.
LEVELS = (0.1, 0.3, 0.6, 1.0)  # of the way from that share down to the weakest
WEAKEST = 0.62
OFFSETS = 15
COLUMNS = 1 + len(LEVELS) * OFFSETS
NONE = np.zeros((2, COLUMNS))

ALLOWANCE = 0.015  # of the thrust: a shortfall this small is left to the plan's own reserve
FILTER_TIME = 0.1  # s, against noise in the observed thrust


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
    return function("derating", given, {"offsets": blend, "next_shortfall": shortfall})
