"""Paths to fall back on when the vehicle has less thrust than its file says.

A controller falls far behind a plan that saturates it for longer than it looks ahead. So a plan
carries offsets to the nearest path for each of a few lower thrusts. The thrust limit is convex,
which makes a blend of two such paths flyable with the same blend of their thrusts.
"""

import math

import casadi
import numpy as np
from casadi import SX, fmax

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model.filters import clip

# A row is the share of the thrust that the plan needs, then for each level the offsets of
# the position and of its first four derivatives.
LEVELS = (0.1, 0.3, 0.6, 1.0)  # of the way from that share down to the weakest
WEAKEST = 0.62
OFFSETS = 15
COLUMNS = 1 + len(LEVELS) * OFFSETS
NONE = np.zeros((2, COLUMNS))
# Of the thrust. Giving way costs its distance for certain, so a shortfall as small as a plan's
# reserve is left to the controller. Of a greater one, it is left the allowance.
HARMLESS, ALLOWANCE = 0.04, 0.015
FILTER_TIME = 0.1  # s, against noise in the observed thrust


def shortfall_after(shortfall: float, thrust_share: float, dt: float) -> float:
    """The share of the file's thrust to do without, once `thrust_share` has held for `dt` [s]."""
    lacking = max(min(2 * (1 - thrust_share - HARMLESS), 1 - thrust_share - ALLOWANCE), 0)
    shortfall = lacking + (shortfall - lacking) * math.exp(-dt / FILTER_TIME)
    return shortfall if shortfall > 1e-6 else 0.0


@recipe
def blend() -> casadi.Function:
    """The offsets for a vehicle that lacks a share of its thrust. `caution` scales how far."""
    given = symbols(row=COLUMNS, shortfall=1, caution=1)
    row, shortfall, caution = given.values()
    depth = caution * (row[0] - 1 + shortfall) / fmax(row[0] - WEAKEST, 1e-6)
    offsets, above = SX.zeros(OFFSETS), 0.0
    for level, table in zip(LEVELS, casadi.vertsplit(row[1:], OFFSETS), strict=True):
        offsets += clip((depth - above) / (level - above), 0, 1) * (table - offsets)
        above = level
    return function("derating", given, {"offsets": offsets})
