"""Paths to fall back on when the vehicle has less thrust than its file says.

A controller falls far behind a plan that saturates it for longer than it looks ahead. So a plan
carries offsets to the nearest path for each of a few lower thrusts. The thrust limit is convex,
which makes a blend of two such paths flyable with the same blend of their thrusts.
"""

import casadi
import numpy as np
from casadi import SX, fmax

from agile_control.core.model.filters import clip

# A row is the share of the thrust that the plan needs, then for each level the offsets of
# the position and of its first four derivatives.
LEVELS = (0.1, 0.3, 0.6, 1.0)  # of the way from that share down to the weakest
WEAKEST = 0.62
OFFSETS = 15
COLUMNS = 1 + len(LEVELS) * OFFSETS
NONE = np.zeros((2, COLUMNS))


def offsets(row: SX, shortfall: SX, caution: SX | float) -> SX:
    """The blend for a vehicle that lacks this share of its thrust. `caution` scales how far."""
    depth = caution * (row[0] - 1 + shortfall) / fmax(row[0] - WEAKEST, 1e-6)
    blend, above = SX.zeros(OFFSETS), 0.0
    for level, table in zip(LEVELS, casadi.vertsplit(row[1:], OFFSETS), strict=True):
        blend += clip((depth - above) / (level - above), 0, 1) * (table - blend)
        above = level
    return blend
