"""Robust least squares over the unknowns, with uncertainties that allow for coloured errors."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.identify.equations import (
    FORCE,
    MOTORS,
    TURNING,
    Unknown,
    residuals,
    unknowns,
)
from agile_control.analysis.identify.flights import Flight
from agile_control.config.schema import Config
from agile_control.messages import Array

ITERATIONS, CONVERGED = 40, 1e-4
DIFFERENCE_STEP, LONGEST_STEP = 1e-4, 0.5  # of an unknown's scale
OUTLIER = 3.0  # sigmas beyond which a window counts for less
BLOCK = 25  # windows, about a second; errors further apart are taken as independent
LARGEST_SIGMA = 0.08  # of the scale, for a value that counts as excited
FINEST = 1e-4  # of a value's scale, and the least residual: no sensor does better
USEFUL_DELAY_SIGMA = 0.002  # s
EQUATIONS = {"force": FORCE, "angular_acceleration": TURNING, "rotor_speed": MOTORS}


@dataclass(frozen=True)
class Estimate:
    """One fitted number. `sigma` is one standard deviation."""

    key: str
    axis: int | None
    before: float
    fitted: float
    sigma: float
    excited: bool

    @property
    def name(self) -> str:
        """The key, and its axis if it has several."""
        return self.key if self.axis is None else f"{self.key}.{'xyz'[self.axis]}"


@dataclass(frozen=True)
class Fit:
    """The estimates, and each equation's RMS residual before and after."""

    estimates: list[Estimate]
    residuals: dict[str, tuple[float, float]]


def fit(flights: list[Flight], config: Config) -> Fit:
    """Fit everything at once, starting from the vehicle in `config`."""
    wanted = unknowns(config)
    values, sigmas, excited = _solve(wanted, np.ones(len(wanted), bool), flights, config)
    # What will be left alone must not explain a part of the flight in the others' place.
    fitted = {"", *(one.key for one, seen in zip(wanted, excited, strict=True) if seen)}
    free = np.where(
        [bool(one.key) for one in wanted], excited, [one.seen_through in fitted for one in wanted]
    )
    if not free.all():
        values = _solve(wanted, free, flights, config)[0]
    found = zip(wanted, values.tolist(), sigmas.tolist(), excited.tolist(), strict=True)
    estimates = [Estimate(one.key, one.axis, one.start, *rest) for one, *rest in found if one.key]
    start = np.array([one.start for one in wanted])
    before, after = residuals(start, flights, config), residuals(values, flights, config)
    return Fit(
        [*estimates, _mocap_delay(flights, config)],
        {name: (_rms(before[:, at]), _rms(after[:, at])) for name, at in EQUATIONS.items()},
    )


def _solve(
    wanted: list[Unknown], free: NDArray[np.bool_], flights: list[Flight], config: Config
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Each unknown's value, its sigma and whether it was excited. Only the `free` ones move."""
    start, scale, least, least_signal = np.array(
        [(one.start, one.scale, one.least, one.least_signal) for one in wanted]
    ).T
    values, nudges = start.copy(), np.diag(DIFFERENCE_STEP * scale * free)
    for _ in range(ITERATIONS):
        errors = residuals(values, flights, config)
        slopes = [residuals(values + nudge, flights, config) - errors for nudge in nudges]
        weights = _weights(errors)
        jacobian = np.stack(slopes, axis=-1) * (weights / DIFFERENCE_STEP)[..., None]
        pulls = np.einsum("wek,we->wk", jacobian, errors * weights)
        inverse = _inverse_information(jacobian)
        step = -inverse @ (pulls.sum(axis=0) + (values - start) / scale)
        largest = np.abs(step).max()
        if largest < CONVERGED:
            break
        values = np.maximum(values + step * scale * min(1, LONGEST_STEP / largest), least)

    blocks = np.add.reduceat(pulls, np.arange(0, len(pulls), BLOCK))
    scattered = np.diag(inverse @ blocks.T @ blocks @ inverse)
    sigmas = np.sqrt(np.maximum(scattered, np.diag(inverse)) + FINEST**2)
    share = np.where(least > 0, np.minimum(values / scale, 1), 1)
    excited = (sigmas < LARGEST_SIGMA * share) & (values > least)
    excited &= _signals(jacobian, errors) * share > least_signal
    return values, sigmas * scale, excited


def _weights(errors: Array) -> Array:
    """Each equation over its own spread, and outliers such as a push or saturation less."""
    return np.asarray(1 / np.hypot(_spread(errors), errors / OUTLIER))


def _spread(errors: Array) -> Array:
    """Each column's standard deviation, by its median."""
    return np.asarray(np.maximum(1.4826 * np.median(np.abs(errors), axis=0), FINEST))


def _inverse_information(jacobian: Array) -> Array:
    """With a weak pull to the start, which keeps what was not excited from wandering."""
    flat = jacobian.reshape(-1, jacobian.shape[-1])
    return np.asarray(np.linalg.inv(flat.T @ flat + np.eye(flat.shape[1])), np.float64)


def _signals(jacobian: Array, errors: Array) -> Array:
    """The effect of each unknown that no other can imitate, over the sensors' noise."""
    # A second difference keeps the noise, and drops the model's errors, which are smooth.
    noise = _spread(np.diff(errors, 2, axis=0)) / math.sqrt(6)
    against_noise = jacobian * np.maximum(_spread(errors) / noise, 1)[:, None]
    return np.asarray(1 / np.sqrt(np.diag(_inverse_information(against_noise)) * len(errors)))


def _rms(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2))


def _mocap_delay(flights: list[Flight], config: Config) -> Estimate:
    """The estimator learns it in flight, so the flights' results need only be joined."""
    before = config.estimator.mocap_delay
    learned = np.array([flight.mocap_delay for flight in flights if flight.mocap_delay[1] > 0])
    if not len(learned):
        return Estimate("estimator.mocap_delay", None, before, before, math.inf, False)
    weights = learned[:, 1] ** -2
    value, sigma = float(np.average(learned[:, 0], weights=weights)), float(weights.sum() ** -0.5)
    return Estimate("estimator.mocap_delay", None, before, value, sigma, sigma < USEFUL_DELAY_SIGMA)
