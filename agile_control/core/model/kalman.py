"""The Kalman update, and a covariance stored as its lower triangle, row by row."""

from collections.abc import Callable

import casadi
import numpy as np
from casadi import SX

from agile_control.core.messages import Array


def update(
    mean: SX, covariance: SX, row: SX, innovation: SX, weigh: Callable[[SX, SX], SX]
) -> tuple[SX, SX]:
    """The mean and covariance after one scalar measurement of `row @ mean`.

    `weigh(x, variance)` divides by the innovation's variance, given the state's share of it. With
    plain noise that is `x / (variance + noise)`. Zero leaves the measurement out.
    """
    spread = covariance @ row.T
    variance = row @ spread
    step = spread * weigh(innovation, variance)
    return mean + step, symmetric(covariance - spread @ weigh(spread, variance).T)


def symmetric(matrix: SX) -> SX:
    """The matrix by its upper triangle, so that the other is never computed."""
    return casadi.triu2symm(casadi.triu(matrix))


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


def whiten(spread: SX, columns: SX) -> SX:
    """`columns` with the Cholesky factor of `spread` divided out."""
    rows: list[SX] = []
    both = casadi.horzcat(spread, columns)
    for i in range(spread.size1()):
        row = both[i, :]
        for earlier in rows:
            row -= earlier[i] * earlier
        rows.append(row * (1 / casadi.sqrt(row[i])))
    return casadi.vertcat(*rows)[:, spread.size2() :]
