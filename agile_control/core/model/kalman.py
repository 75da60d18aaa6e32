"""The Kalman update of every filter, and a covariance stored as its lower triangle, row by row."""

import math
from typing import NamedTuple

import casadi
import numpy as np
from casadi import DM, SX

from agile_control.core.messages import Array


class Update(NamedTuple):
    """A filter after a measurement."""

    mean: SX
    covariance: SX
    residual: SX  # in standard deviations: independent and unit normal while the model holds
    signatures: SX  # what each of the given signatures would add to `residual`


def update(
    mean: SX,
    covariance: SX,
    rows: SX,
    innovation: SX,
    noise: SX | float,
    *,
    used: SX | float = 1.0,
    outlier: float = math.inf,
    signatures: SX | None = None,
) -> Update:
    """Take a measurement of `rows @ mean`, which exceeds its prediction by `innovation`.

    `noise` is its variance: one for all rows, one for each, or a matrix. `used`, from 0 to 1, is
    the weight of all rows or of each; a row of weight 0 changes nothing, but still has a residual.
    A residual beyond `outlier` standard deviations counts the less, the larger it is. Each column
    of `signatures` is an error that the innovation might hold.
    """
    count, states = rows.shape
    noise, weights = SX(noise), SX(used) * SX.ones(count)
    if noise.size2() == 1:
        noise = casadi.diag(noise * SX.ones(count))
    shared = rows @ covariance
    extra = SX(count, 0) if signatures is None else signatures
    table = casadi.horzcat(symmetric(shared @ rows.T + noise), shared, innovation, extra)
    # Cholesky's elimination, which takes the rows one after the other.
    whitened: list[SX] = []
    weighted: list[SX] = []
    for i in range(count):
        row = table[i, :]
        for earlier, counted in zip(whitened, weighted, strict=True):
            row -= counted[i] * earlier
        row *= 1 / casadi.sqrt(row[i])
        weight = weights[i]
        if outlier < math.inf:
            weight /= casadi.fmax((row[count + states] / outlier) ** 2, 1)
        whitened.append(row)
        weighted.append(weight * row)
    white = casadi.vertcat(*whitened)[:, count:]
    gain, residual = casadi.vertcat(*weighted)[:, count : count + states].T, white[:, states]
    covariance = symmetric(covariance - gain @ white[:, :states])
    return Update(mean + gain @ residual, covariance, residual, white[:, states + 1 :])


def update_arrays(
    mean: Array, covariance: Array, rows: Array, innovation: Array
) -> tuple[Array, Array]:
    """The mean and covariance after `update` on numbers, for any count of rows of unit noise."""
    orthogonal, triangle = np.linalg.qr(rows)
    after = update(SX(mean), SX(covariance), SX(triangle), SX(orthogonal.T @ innovation), 1.0)
    return DM(after.mean).full().ravel(), DM(after.covariance).full()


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
