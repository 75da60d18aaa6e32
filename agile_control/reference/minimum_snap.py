"""The curve through points that has the least squared snap."""

from functools import cache

import numpy as np

from agile_control.reference.piecewise import Array, Piecewise, hermite_coefficients, power_basis


def smoothest_curve(times: Array, knots: Array) -> Piecewise:
    """The curve through `knots` (points, orders, axes), whose NaN entries are free.

    It minimises the square of the next derivative: snap for four orders. An entry is free on all
    axes or on none.
    """
    from scipy.linalg import solveh_banded

    points, orders, axes = knots.shape
    size, steps = 2 * orders, np.diff(times)
    scales = steps[:, None] ** np.tile(np.arange(orders), 2)
    costs = _cost(orders) * scales[:, :, None] * scales[:, None, :]
    costs /= steps[:, None, None] ** (size - 1)

    free = np.isnan(knots[:, :, 0])
    given = np.nan_to_num(knots)
    ends = np.concatenate([given[:-1], given[1:]], axis=1)
    ends[:, [0, orders]] -= ends[:, :1]
    loose = np.concatenate([free[:-1], free[1:]], axis=1)
    pulls = -(costs @ ends) * loose[:, :, None]
    costs *= loose[:, :, None] & loose[:, None, :]

    band, right = np.zeros((size, points * orders)), np.zeros((points * orders, axes))
    band[0] = ~free.ravel()
    starts = orders * np.arange(points - 1)
    for row in range(size):
        right[starts + row] += pulls[:, row]
        for column in range(row + 1):
            band[row - column, starts + column] += costs[:, row, column]
    solved = solveh_banded(band, right, lower=True).reshape(knots.shape)
    return Piecewise.hermite(times, given + solved)


def resting_at_ends(values: Array, orders: int) -> Array:
    """Knots for `smoothest_curve` through `values` (points, axes), from rest to rest."""
    knots = np.full((len(values), orders, values.shape[1]), np.nan)
    knots[[0, -1]] = 0
    knots[:, 0] = values
    return knots


@cache
def _cost(orders: int) -> Array:
    """The integral over one second, as a quadratic form in the derivatives at both ends."""
    unit = np.eye(2 * orders)[None]
    coefficients = hermite_coefficients(unit[:, :orders], unit[:, orders:], np.ones(1))[0]
    nodes, weights = np.polynomial.legendre.leggauss(orders)
    values = power_basis((nodes + 1) / 2, orders + 1, 2 * orders)[:, orders] @ coefficients
    return np.asarray(values.T @ (values * weights[:, None] / 2))
