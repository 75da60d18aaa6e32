"""Robust least squares over the unknowns, with uncertainties that allow for coloured errors."""

import math
from dataclasses import dataclass

import numpy as np

from agile_control.analysis.identify.equations import FORCE, MOTORS, TURNING, residuals, unknowns
from agile_control.analysis.identify.flights import Flight
from agile_control.config.schema import Config
from agile_control.messages import Array

ITERATIONS, CONVERGED = 40, 1e-4
DIFFERENCE_STEP, LONGEST_STEP = 1e-4, 0.5  # of an unknown's scale
OUTLIER = 3.0  # sigmas beyond which a window counts for less
BLOCK = 25  # windows, about a second; errors further apart are taken as independent
LARGEST_SIGMA = 0.08  # of the scale, for a value that counts as excited
LEAST_SIGNAL = 2.0  # its effect over the residual, where it is seen through noise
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
    start, scale, least = np.array([(one.start, one.scale, one.least) for one in wanted]).T
    values, nudges = start.copy(), np.diag(DIFFERENCE_STEP * scale)
    first = residuals(start, flights, config)
    for _ in range(ITERATIONS):
        errors = residuals(values, flights, config)
        slopes = [residuals(values + nudge, flights, config) - errors for nudge in nudges]
        weights = _weights(errors)
        jacobian = np.stack(slopes, axis=-1) * (weights / DIFFERENCE_STEP)[..., None]
        pulls = np.einsum("wek,we->wk", jacobian, errors * weights)
        # A weak pull towards the start keeps what the flight did not excite from wandering.
        flat = jacobian.reshape(-1, len(wanted))
        inverse = np.linalg.inv(flat.T @ flat + np.eye(len(wanted)))
        step = -inverse @ (pulls.sum(axis=0) + (values - start) / scale)
        largest = np.abs(step).max()
        if largest < CONVERGED:
            break
        values = np.maximum(values + step * scale * min(1, LONGEST_STEP / largest), least)

    blocks = np.add.reduceat(pulls, np.arange(0, len(pulls), BLOCK))
    scattered = np.diag(inverse @ blocks.T @ blocks @ inverse)
    sigmas = np.sqrt(np.maximum(scattered, np.diag(inverse)) + FINEST**2)
    signals = 1 / np.sqrt(np.diag(inverse) * len(errors))
    estimates = []
    for one, value, sigma, signal in zip(wanted, values.tolist(), sigmas, signals, strict=True):
        share = min(value / one.scale, 1) if one.least > 0 else 1.0
        excited = sigma < LARGEST_SIGMA * share and value > one.least
        excited &= not one.through_noise or signal * share > LEAST_SIGNAL
        if one.key:
            sigma = float(sigma * one.scale)
            estimates.append(Estimate(one.key, one.axis, one.start, value, sigma, bool(excited)))
    return Fit(
        [*estimates, _mocap_delay(flights, config)],
        {name: (_rms(first[:, at]), _rms(errors[:, at])) for name, at in EQUATIONS.items()},
    )


def _weights(errors: Array) -> Array:
    """Each equation over its own spread, and outliers such as a push or saturation less."""
    spread = np.maximum(1.4826 * np.median(np.abs(errors), axis=0), FINEST)
    return np.asarray(1 / np.hypot(spread, errors / OUTLIER))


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
