"""Crazyswarm's piecewise polynomials: a row a piece, ascending powers of its own time."""

import numpy as np

from agile_control.errors import InputError
from agile_control.reference.formats.columns import POLYNOMIAL_AXES
from agile_control.reference.formats.table import Table
from agile_control.reference.piecewise import Piecewise, power_basis
from agile_control.reference.trajectory import TURN, Trajectory, check_size

_JUMP = 0.05  # m; six-digit coefficients of a long piece leave millimetres
_VELOCITY_JUMP = 0.1  # m/s


def from_polynomials(table: Table) -> Trajectory:
    """The trajectory of a table with `duration` and `x^0` to `yaw^7`; yaw may be left out."""
    terms = 1 + max(int(name.split("^")[1]) for name in table.columns if "^" in name)
    durations = table.columns["duration"]
    coefficients = np.zeros((len(durations), terms, 4))
    for index, axis in enumerate(POLYNOMIAL_AXES):
        names = tuple(f"{axis}^{power}" for power in range(terms))
        if (group := table.group(names)) is not None:
            coefficients[:, :, index] = group
        elif axis != "yaw" or any(name in table.columns for name in names):
            missing = next(name for name in names if name not in table.columns)
            raise InputError(f"{table.source}: the header has no column {missing}")
    table.refuse(durations < 1e-6, lambda _: "the duration must be above zero")
    check_size(table.source, float(durations.sum()))

    reached = power_basis(durations[:-1], 2, terms) @ coefficients[:-1]
    jumps = power_basis(np.zeros(1), 2, terms) @ coefficients[1:] - reached
    distances, kicks = np.linalg.norm(jumps[:, :, :3], axis=2).T
    hint = "from where the one before ends; is a row missing?"
    table.refuse(distances > _JUMP, lambda at: f"this piece starts {distances[at]:.3g} m {hint}")
    for at in np.flatnonzero(kicks > _VELOCITY_JUMP)[:3]:
        table.note(f"the velocity jumps by {kicks[at]:.2g} m/s", at + 1)
    coefficients[1:, 0, 3] -= TURN * np.cumsum(np.round(jumps[:, 0, 3] / TURN))
    breaks = np.concatenate([[0], np.cumsum(durations)])
    path, heading = (Piecewise(breaks, part.copy()) for part in np.split(coefficients, [3], axis=2))
    return Trajectory(path, heading, table.source, tuple(table.notices))
