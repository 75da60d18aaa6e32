"""Piecewise polynomials of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

_AT_ONCE = 2048  # times that are evaluated together; each takes a kilobyte meanwhile


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A curve whose time starts at zero.

    `breaks` (pieces + 1,) are times [s]. `coefficients` (pieces, terms, axes) multiply ascending
    powers of the time since the piece began.
    """

    breaks: Array
    coefficients: Array

    @staticmethod
    def constant(value: ArrayLike, duration: float) -> "Piecewise":
        """A curve that stays at `value`."""
        return Piecewise(np.array([0.0, duration]), np.array(value, float).reshape(1, 1, -1))

    @staticmethod
    def hermite(breaks: ArrayLike, knots: Array) -> "Piecewise":
        """The curve with the values and derivatives `knots` (breaks, orders, axes)."""
        times = np.asarray(breaks, float)
        return Piecewise(times, hermite_coefficients(knots[:-1], knots[1:], np.diff(times)))

    @staticmethod
    def chain(parts: Sequence["Piecewise"]) -> "Piecewise":
        """One curve after another."""
        terms = max(part.coefficients.shape[1] for part in parts)
        pieces = sum(len(part.coefficients) for part in parts)
        breaks = np.zeros(pieces + 1)
        coefficients = np.zeros((pieces, terms, parts[0].coefficients.shape[2]))
        at = 0
        for part in parts:
            count, used, _ = part.coefficients.shape
            breaks[at + 1 : at + count + 1] = breaks[at] + part.breaks[1:]
            coefficients[at : at + count, :used] = part.coefficients
            at += count
        return Piecewise(breaks, coefficients)

    @property
    def duration(self) -> float:
        """The last break [s]."""
        return float(self.breaks[-1])

    def derivatives(self, times: ArrayLike, orders: int) -> Array:
        """The value and the next `orders - 1` derivatives, (times, orders, axes). Times clamp."""
        at = np.asarray(times, float).ravel()
        if len(at) > _AT_ONCE:
            parts = np.array_split(at, len(at) // _AT_ONCE + 1)
            return np.concatenate([self.derivatives(part, orders) for part in parts])
        at = np.minimum(np.maximum(at, 0.0), self.breaks[-1])
        pieces = self.breaks[1:-1].searchsorted(at, "right")
        _, terms, axes = self.coefficients.shape
        factors, powers = _derived_terms(orders, terms)
        chosen = self.coefficients.reshape(-1, axes).take(terms * pieces[:, None] + powers, 0)
        result, *lower = (chosen * factors).reshape(terms, -1)
        since = (at - self.breaks.take(pieces)).repeat(orders * axes)
        for term in lower:  # Horner's rule
            result = result * since + term
        return np.reshape(result, (len(at), orders, axes))

    @property
    def terms(self) -> int:
        """The degree plus one."""
        return int(self.coefficients.shape[1])

    def between(self, start: float, end: float) -> "Piecewise":
        """The stretch from `start` to `end`, from time zero."""
        inside = self.breaks[(self.breaks > start) & (self.breaks < end)]
        breaks = np.concatenate([[start], inside, [end]])
        taylor = self.derivatives(breaks[:-1], self.terms) / factorials(self.terms)[:, None]
        return Piecewise(breaks - start, taylor)

    def reversed(self) -> "Piecewise":
        """The curve run backwards."""
        ends = power_basis(np.diff(self.breaks), self.terms, self.terms) @ self.coefficients
        signs = (-1.0) ** np.arange(self.terms) / factorials(self.terms)
        return Piecewise(self.breaks[-1] - self.breaks[::-1], ends[::-1] * signs[:, None])

    def slowed(self, factor: float) -> "Piecewise":
        """The same curve, taking `factor` times as long."""
        powers = float(factor) ** np.arange(self.terms)
        return Piecewise(self.breaks * factor, self.coefficients / powers[:, None])

    def plus(self, offset: ArrayLike) -> "Piecewise":
        """The curve moved by a constant."""
        coefficients = self.coefficients.copy()
        coefficients[:, 0] += np.asarray(offset, float)
        return Piecewise(self.breaks, coefficients)


@cache
def factorials(count: int) -> Array:
    """0!, 1!, and so on."""
    return np.array([math.factorial(order) for order in range(count)], float)


def power_basis(times: Array, orders: int, terms: int) -> Array:
    """The derivatives of 1, t, t^2, ... at each time, (times, orders, terms)."""
    factors, exponents = _derivative_rule(orders, terms)
    return np.vander(times, terms, increasing=True)[:, exponents] * factors


def hermite_coefficients(start: Array, end: Array, durations: Array) -> Array:
    """The polynomials between values and derivatives `start` and `end` (pieces, orders, axes)."""
    orders = start.shape[-2]
    powers = np.vander(durations, 2 * orders, increasing=True)[:, :, None]
    ends = np.concatenate([start * powers[:, :orders], end * powers[:, :orders]], axis=1)
    # Working from the start value keeps a large offset out of the high derivatives.
    ends[:, orders] -= ends[:, 0]
    ends[:, 0] = 0
    coefficients: Array = hermite_matrix(orders) @ ends / powers
    coefficients[:, 0] = start[..., 0, :]
    return coefficients


@cache
def _derived_terms(orders: int, terms: int) -> tuple[Array, NDArray[np.intp]]:
    """For each derivative's terms, highest first: a factor, and the curve's term that it takes."""
    powers = np.arange(terms)[::-1, None, None] + np.arange(orders)
    factors = np.vectorize(math.perm, [float])(powers, np.arange(orders)) * (powers < terms)
    return factors[..., None], np.minimum(powers, terms - 1)


@cache
def _derivative_rule(orders: int, terms: int) -> tuple[Array, NDArray[np.intp]]:
    factors = [[math.perm(power, order) for power in range(terms)] for order in range(orders)]
    return np.array(factors, float), np.maximum(np.arange(terms) - np.arange(orders)[:, None], 0)


@cache
def hermite_matrix(orders: int) -> Array:
    """From the values and derivatives at the times 0 and 1 to a polynomial's coefficients."""
    conditions = power_basis(np.array([0.0, 1.0]), orders, 2 * orders).reshape(2 * orders, -1)
    # The entries are whole numbers over factorials; rounding makes them exact on any computer.
    whole = np.tile(factorials(orders), 2)
    return np.asarray(np.round(np.linalg.inv(conditions) * whole) / whole, float)
