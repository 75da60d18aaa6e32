"""Smoothing splines, which give clean derivatives from rounded or noisy samples.

The fit is a seventh-degree B-spline on even knots that minimises the squared misfit plus a
penalty on snap. That is a low-pass filter with no lag, and its cost is linear in the samples.
"""

import math
from typing import NamedTuple

import numpy as np

from agile_control.reference.piecewise import Array, Piecewise

_TERMS = 8
_FINEST_SPACING = 0.02  # s
# Cut-off frequencies times the knot spacing. Lower ones would lose precision in the solver.
_CUTOFFS = 1.6 / 1.41 ** np.arange(7)
_LOWEST_WITHIN_TOLERANCE = 0.5  # only noise is a reason to smooth more than this
_CROSSOVER = 5.0  # rad/s; above it, derivative columns count for more than values

# Row k holds the ascending powers of the k-th B-spline that is non-zero on an interval.
_BASIS = np.array(
    [
        [
            math.comb(7, power)
            * sum((-1) ** j * math.comb(8, j) * (7 - k - j) ** (7 - power) for j in range(8 - k))
            for power in range(_TERMS)
        ]
        for k in range(_TERMS)
    ]
) / math.factorial(7)


class Fit(NamedTuple):
    """B-spline control points (points, axes), and the distance from each sample."""

    points: Array
    errors: Array


class Smoother:
    """Fits splines to samples at some times, which start at zero and rise."""

    def __init__(self, times: Array, values: Array, finest: float = _FINEST_SPACING) -> None:
        from scipy.sparse import csr_array

        steps = np.diff(times)
        self._step = float(np.median(steps))
        self._count = math.ceil(times[-1] / max(finest, self._step / 3, steps.max() / 25))
        self._spacing = times[-1] / self._count
        self._interval = np.minimum((times / self._spacing).astype(np.intp), self._count - 1)
        self._phase = times / self._spacing - self._interval
        self._weights = np.gradient(times) / self._spacing
        self._centre = values.mean(axis=0)
        self._values = values - self._centre
        splines = np.vander(self._phase, _TERMS, increasing=True) @ _BASIS.T
        # One row a sample, which holds the B-splines that are not zero there.
        columns = self._interval[:, None].astype(np.int32) + np.arange(_TERMS, dtype=np.int32)
        starts = np.arange(0, columns.size + 1, _TERMS, dtype=np.int32)
        self._design = csr_array((splines.ravel(), columns.ravel(), starts))
        self._moments = self._sums(self._weights, 2 * _TERMS - 1)
        self._orders = [0]
        self._right = self._projected(0, self._values)
        self._left = _band(0, self._moments, self._count)
        self._penalty = _band(4, 1 / np.arange(1.0, 2 * _TERMS), self._count)
        self.closest = self._solve(_CUTOFFS[0])

    def include(self, order: int, derivatives: Array, tolerance: float) -> bool:
        """Fit these derivatives too, unless that pulls the curve away from the values."""
        before = self._orders, self._left, self._right
        weight = (_CROSSOVER * self._spacing) ** (-2 * order)
        self._orders = [*self._orders, order]
        self._left = self._left + weight * _band(order, self._moments, self._count)
        scale = weight * self._spacing**order
        self._right = self._right + scale * self._projected(order, derivatives)
        fit = self._solve(_CUTOFFS[0])
        if fit.errors.max() > max(tolerance, 1.5 * self.closest.errors.max()):
            self._orders, self._left, self._right = before
            return False
        self.closest = fit
        return True

    def smoothest(self, tolerance: float, rounding: float = 0.0) -> Fit:
        """The smoothest fit within `tolerance`, or within the samples' own noise or rounding."""
        best, noise = self.closest, self._noise(self.closest, _CUTOFFS[0])
        passes, fails = 0, len(_CUTOFFS)
        while fails - passes > 1:
            middle = (passes + fails) // 2
            cutoff, fit = _CUTOFFS[middle], self._solve(_CUTOFFS[middle])
            allowed = max(rounding, tolerance if cutoff > _LOWEST_WITHIN_TOLERANCE else 0)
            if fit.errors.max() <= allowed or self._noise(fit, cutoff) <= 1.15 * noise:
                best, passes = fit, middle
            else:
                fails = middle
        return best

    def curve(self, fit: Fit) -> Piecewise:
        """A fit as polynomial pieces."""
        windows = np.lib.stride_tricks.sliding_window_view(fit.points, _TERMS, axis=0)
        to_powers = (_BASIS / self._spacing ** np.arange(_TERMS)).T
        coefficients = np.ascontiguousarray(to_powers) @ windows.transpose(0, 2, 1)
        coefficients[:, 0] += self._centre
        return Piecewise(np.arange(self._count + 1) * self._spacing, coefficients)

    def _noise(self, fit: Fit, cutoff: float) -> float:
        """The white noise that would leave these errors, part of it having passed the filter."""
        passed = min(1.15 * cutoff * self._step / self._spacing / math.pi, 0.9)
        return math.sqrt(np.mean(fit.errors**2) / (1 - passed * (len(self._orders) == 1)))

    def _sums(self, weights: Array, powers: int) -> Array:
        """The weights times each power of the phase, summed by interval."""
        sums = np.empty((powers, self._count))
        for power in range(powers):
            sums[power] = np.bincount(self._interval, weights, self._count)
            weights = weights * self._phase
        return sums

    def _projected(self, order: int, values: Array) -> Array:
        right = np.zeros((values.shape[1], self._count + _TERMS - 1))
        for axis, column in enumerate(values.T):
            local = _derivative_basis(order) @ self._sums(self._weights * column, _TERMS)
            for k in range(_TERMS):
                right[axis, k : k + self._count] += local[k]
        return right

    def _solve(self, cutoff: float) -> Fit:
        from scipy.linalg import solveh_banded

        ratio = cutoff / (_CROSSOVER * self._spacing)
        weight = sum(ratio ** (2 * order) for order in self._orders) / cutoff**8
        matrix = np.multiply(weight, self._penalty, order="F")
        matrix += self._left
        points = solveh_banded(matrix, self._right.T, overwrite_ab=True, lower=True)
        points = np.ascontiguousarray(points)
        misfit = self._design @ points
        misfit -= self._values
        return Fit(points, np.sqrt(np.einsum("na,na->n", misfit, misfit)))


def _derivative_basis(order: int) -> Array:
    """`_BASIS`, differentiated."""
    return _BASIS @ np.linalg.matrix_power(np.diag(np.arange(1.0, _TERMS), -1), order)


def _band(order: int, moments: Array, count: int) -> Array:
    """The lower band of the normal equations for one derivative, from the phases' moments."""
    basis = _derivative_basis(order)
    band = np.zeros((_TERMS, count + _TERMS - 1))
    for row in range(_TERMS):
        products = np.array([np.convolve(basis[row], other) for other in basis[: row + 1]])
        for column, entries in enumerate(products @ moments):
            band[row - column, column : column + count] += entries
    return band
