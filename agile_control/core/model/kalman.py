"""A symmetric matrix stored as its lower triangle, row by row."""

import casadi
import numpy as np
from casadi import SX

from agile_control.core.messages import Array


def size(rows: int) -> int:
    """How many entries are stored."""
    return rows * (rows + 1) // 2


def of_sigmas(sigmas: Array) -> Array:
    """The covariance of independent errors."""
    return np.diag(sigmas**2)[np.tril_indices(len(sigmas))]


def packed(matrix: SX) -> SX:
    """The entries to store."""
    return casadi.triu(casadi.densify(matrix)).nz[:]


def unpacked(entries: SX, rows: int) -> SX:
    """The whole matrix."""
    return casadi.triu2symm(SX(casadi.Sparsity.upper(rows), entries))
