"""Robust least squares over the unknowns, with uncertainties that allow for a wrong model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import lsq_linear

from agile_control.analysis.identify.equations import RESIDUALS, residuals
from agile_control.analysis.identify.unknowns import DRAGS, FITTED, GROUPS, NUISANCES, Unknown
from agile_control.analysis.identify.windows import Windows
from agile_control.analysis.sensor_log import Mask
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.messages import Array
from agile_control.logs.progress import progress

ITERATIONS, CONVERGED = 15, 0.2  # the last step, in standard deviations
DIFFERENCE_STEP, FRESH_SLOPES, LONGEST_STEP = 1e-4, 0.2, 2.0  # of an unknown's scale
OUTLIER = 3.0  # sigmas beyond which an error, as from a knock, counts no more
OVERLAP = 1.5  # windows for one independent value of the sensors' noise
BLOCK = 50  # windows, two seconds
LARGEST_SIGMA, LARGEST_AIR_SIGMA = 0.2, 0.4  # of the scale, for a value that counts as excited
ABSENT = 0.1  # of the scale; a drag that is known this well to be nothing is left out
SURE = 4.0  # sigmas from nothing, for a moment that grows without bound at speeds never flown
FINEST = 1e-4  # of a value's scale, and the least residual: no sensor does better
FLATNESS_DOUBT = 0.15  # of the inertia about z, over the sum of the other two
AIR = FITTED.indices("lift", "wake_loss", *DRAGS)
STEADY = np.append(AIR, FITTED.thrust_coefficient)  # fitted to the slow part alone
UNBOUNDED = FITTED.indices("rotor_moment", "body_moment")
INERTIA, YAW = FITTED.indices("inertia"), RESIDUALS.indices("torque")[2]


class _Band(NamedTuple):
    """A part of each equation's errors, by frequency. Each is weighed by its own spread."""

    windows: int  # it is the moving mean over this many, of what the slower bands leave
    noise_share: float  # of white noise's variance that falls into it
    # What the model lacks repeats with the manoeuvre, and does not average out however long the
    # flight. So it counts as only this many independent errors.
    model_errors: int


BANDS = (_Band(13, 0.11, 20), _Band(3, 0.33, 60), _Band(1, 0.4, 200))  # up to 1, 4 and 15 Hz


class Fit(NamedTuple):
    """Vectors laid out by `FITTED`. What is not `excited` has its value from before."""

    wanted: Unknown
    values: Array
    sigmas: Array  # standard deviations
    excited: Mask


class _Solution(NamedTuple):
    """In units of each unknown's scale, but for `values`."""

    values: Array
    information: Array
    sigmas: Array
    disagreement: Array  # those, over what the information alone would give
    against_noise: Array  # the information of one window's fast part, over its errors


def fit(flights: list[Windows], vehicle: VehicleConfig, wanted: Unknown) -> Fit:
    """Fit everything at once, then again with what the flights do not show left alone."""
    usable, errors = wanted.usable > 0, partial(_errors, flights, vehicle, wanted)
    start = np.where(usable & (wanted.least > 0), wanted.expected, wanted.before)
    whole = _solve(errors, wanted, start, usable)
    excited = _excited(wanted, whole, usable)
    # What is left alone must not have explained a part of the flight in the others' place.
    values, free = np.where(excited, whole.values, wanted.before), excited.copy()
    is_absent = (whole.sigmas < ABSENT) & (np.abs(values) < 2 * whole.sigmas * wanted.scale)
    for index in (*AIR[(excited & is_absent)[AIR]], *_doubtful(whole, wanted, excited)):
        values[index], free[index] = 0.0, False
    if excited[INERTIA[2]] and not excited[FITTED.torque_coefficient]:
        # Yaw control needs the ratio of the two, so this one must not wander off alone.
        values[INERTIA[2]], free[INERTIA[2]] = _flat_inertia(wanted, values), False
    if (free != usable).any():
        values = _solve(errors, wanted, values, free).values
    # Noise may take a value a little past what can be.
    values[FITTED.command_delay] = max(values[FITTED.command_delay], 0.0)
    x, y, z = values[INERTIA]
    values[INERTIA[2]] = np.clip(z, abs(x - y), 1.05 * (x + y))
    return Fit(wanted, values, _sigmas(whole, wanted, usable), excited)


def _sigmas(whole: _Solution, wanted: Unknown, usable: Mask) -> Array:
    """With what the air's torques, which the model lacks, may have done to the inertia."""
    sigmas, values, yaw = whole.sigmas * wanted.scale, whole.values, INERTIA[2]
    # The share of the turning that the air drives, and not the rotors, makes the inertia too small.
    for index in INERTIA[:2][usable[INERTIA[:2]]]:
        signal = values[index] / wanted.scale[index] / _sigma(whole.against_noise, usable, index)
        sigmas[index] = np.hypot(sigmas[index], values[index] / (1 + signal**2) / 2)
    # The coupling that shows the inertia about z is weak, and easily imitated.
    sigmas[yaw] = np.hypot(sigmas[yaw], (values[yaw] - _flat_inertia(wanted, values)) / 2)
    torque = FITTED.torque_coefficient
    sigmas[torque] = np.hypot(sigmas[torque], sigmas[yaw] / values[yaw] * values[torque])
    return np.asarray(sigmas)


def _doubtful(solution: _Solution, wanted: Unknown, free: Mask) -> list[int]:
    """The moments that are not `SURE`. Leaving one out may make the next one so."""
    covariance, mean = np.linalg.inv(solution.information), solution.values / wanted.scale
    left, doubtful = UNBOUNDED[free[UNBOUNDED]].tolist(), []
    while left:
        sizes = (
            np.abs(mean[left]) / np.sqrt(np.diag(covariance)[left]) / solution.disagreement[left]
        )
        if sizes.min() > SURE:
            break
        doubtful.append(index := left.pop(int(sizes.argmin())))
        gain = covariance[index] / covariance[index, index]
        mean, covariance = mean - gain * mean[index], covariance - np.outer(gain, covariance[index])
    return doubtful


def _flat_inertia(wanted: Unknown, values: Array) -> float:
    """About z, if it stands to the other two as it did before."""
    x, y, z = wanted.before[INERTIA]
    return float(z / (x + y) * values[INERTIA[:2]].sum())


def _excited(wanted: Unknown, solution: _Solution, usable: Mask) -> Mask:
    """Holds the least known value, which may let another be known, until the rest are."""
    groups = {at[0]: at for group in GROUPS.values() if (at := group[usable[group]].tolist())}
    judged = usable.copy()
    judged[-NUISANCES.size :] = judged[[at for one in groups.values() for at in one[1:]]] = False
    # A value that cannot be zero is judged by its own size.
    size = np.where(wanted.least > 0, solution.values / wanted.scale, 1.0)
    # So is a rotor inertia that is larger than its scale, as real ones are.
    rotors = FITTED.rotor_inertia
    size[rotors] = max(solution.values[rotors] / wanted.scale[rotors], 1.0)
    size = np.minimum(size, np.maximum(1.0, size / 2))
    excited = usable.copy()
    while judged.any():
        shortfalls = np.zeros(FITTED.size)
        for index in np.flatnonzero(judged).tolist():
            # A group is judged by its sum, for which the first term stands.
            free = excited.copy()
            free[groups.get(index, [])[1:]] = False
            sigma = _sigma(solution.information, free, index) * solution.disagreement[index]
            noise = _sigma(solution.against_noise, free, index) * wanted.least_signal[index]
            largest = LARGEST_AIR_SIGMA if index in groups else LARGEST_SIGMA
            shortfalls[index] = max(sigma / largest, noise) / size[index]
        shortfalls[judged & (wanted.shown == 0)] = np.inf
        shortfalls[judged & (wanted.least > 0) & (solution.values <= 1.001 * wanted.least)] = np.inf
        if shortfalls[worst := int(np.argmax(shortfalls))] < 1:
            break
        excited[groups.get(worst, worst)] = judged[worst] = False
    if not excited[FITTED.drag][:2].any():
        excited[FITTED.wind] = False
    return excited


def _sigma(information: Array, free: Mask, index: int) -> float:
    unit = np.arange(len(free))[free] == index
    return float(np.sqrt(np.linalg.solve(information[np.ix_(free, free)], unit)[unit][0]))


def _solve(
    errors_of: Callable[[Array], Array], wanted: Unknown, values: Array, free: Mask
) -> _Solution:
    """Gauss and Newton's method within the bounds. Only the `free` unknowns move."""
    scale, nudges = wanted.scale, np.diag(DIFFERENCE_STEP * wanted.scale)
    slopes, moved = np.zeros((*errors_of(values).shape, FITTED.size)), np.inf
    step = np.zeros(np.count_nonzero(free))
    for _ in progress(range(ITERATIONS), "fitting"):
        errors, (prior, expected) = errors_of(values), _prior(wanted, values)
        # The equations are nearly linear, so the slopes are kept over short steps.
        if moved > FRESH_SLOPES:
            moved = 0.0
            for index in np.flatnonzero(free):
                slopes[..., index] = errors_of(values + nudges[index]) - errors
        system, against_noise = _whitened(errors, slopes / DIFFERENCE_STEP)
        flat = system.reshape(-1, FITTED.size + 1)
        jacobian, misses = flat[:, :-1], flat[:, -1]
        information = jacobian.T @ jacobian + prior.T @ prior
        gradient = jacobian.T @ misses + prior.T @ (prior @ (values / scale) - expected)
        root = np.linalg.cholesky(information[np.ix_(free, free)])
        bounds = np.maximum((wanted.least - values) / scale, -LONGEST_STEP)[free], LONGEST_STEP
        last = step
        step = lsq_linear(root.T, -np.linalg.solve(root, gradient[free]), bounds, "bvls").x
        if step @ last < 0:  # it overshot, and might swing to and fro for ever
            step /= 2
        moved += np.abs(step).max()
        values = values.copy()
        values[free] = np.maximum(values[free] + step * scale[free], wanted.least[free])
        if np.linalg.norm(root.T @ step) < CONVERGED:
            break

    # A wrong model also shows as stretches, or equations and bands, that ask for different values.
    pulls = system[..., :-1] * system[..., -1:]
    stretches = np.add.reduceat(pulls.sum(axis=1), np.arange(0, len(pulls), BLOCK))
    covariance = np.linalg.inv(information)
    scatters = [np.sum((part @ covariance) ** 2, axis=0) for part in (stretches, pulls.sum(axis=0))]
    sigmas = np.sqrt(np.maximum.reduce([*scatters, np.diag(covariance)]) + FINEST**2)
    against_noise += prior.T @ prior / len(slopes)
    disagreement = sigmas / np.sqrt(np.diag(covariance))
    return _Solution(values, information, sigmas, disagreement, against_noise)


def _errors(
    flights: list[Windows], vehicle: VehicleConfig, wanted: Unknown, values: Array
) -> Array:
    """Each torque is over the rotors' coefficient for it, as a difference of squared speeds.

    In a closed loop the rotors mostly cancel the air's torque, whatever the vehicle's motion. In
    any other unit, a fit could shrink the error by swelling the inertia or shrinking the rotors'
    effect, and would explain nothing.
    """
    errors = residuals(flights, vehicle, values)
    coefficients = [FITTED.thrust_coefficient] * 2 + [FITTED.torque_coefficient]
    errors[:, RESIDUALS.torque] *= wanted.scale[coefficients] / values[coefficients]
    # In rad/s^2 by the file's inertia, so that one least residual suits any vehicle.
    errors[:, RESIDUALS.torque] /= wanted.before[FITTED.inertia]
    return errors


def _prior(wanted: Unknown, values: Array) -> tuple[Array, Array]:
    """Rows over the scaled unknowns, and the value expected of each."""
    # What is usual of the air gives way to a flight that says otherwise, as Cauchy's law does.
    doubt = wanted.doubt.copy()
    doubt[AIR] = np.maximum(doubt, 1.5 * np.abs(values - wanted.expected))[AIR]
    rows = np.diag(wanted.scale / doubt)
    # Only the gyroscopic coupling shows the inertia about z, but every multirotor is rather flat.
    x, y, z = wanted.scale[INERTIA]
    ratio = z / (x + y)
    flatness = FITTED.pack(inertia=(-ratio * x, -ratio * y, z)) / (FLATNESS_DOUBT * (x + y))
    return np.vstack([rows, flatness]), np.append(wanted.expected / doubt, 0.0)


def _whitened(errors: Array, slopes: Array) -> tuple[Array, Array]:
    """The slopes with the errors as their last column, and `_Solution.against_noise`.

    Each equation comes once for each of the `BANDS`.
    """
    known = np.isfinite(errors)
    counts = np.maximum(known.sum(axis=0), 1)
    system = np.nan_to_num(np.dstack([slopes, errors]))
    sizes = [np.abs(one[rows]) for one, rows in zip(errors.T, known.T, strict=True)]
    spread = np.array([np.quantile(one, 0.9) / 1.645 if len(one) else 1.0 for one in sizes])
    limit = OUTLIER * np.maximum(spread, FINEST)
    system[..., -1] = np.clip(system[..., -1], -limit, limit)

    def variance(values: Array) -> Array:
        return np.asarray(np.maximum(np.sum(values**2, axis=0) / counts, FINEST**2))

    # A second difference of windows that do not overlap keeps the noise and drops the rest.
    misses = system[..., -1]
    noise = variance(misses[4:] - 2 * misses[2:-2] + misses[:-4]) / 6
    # Turning shows only a coefficient over an inertia, so each equation moves just one of the two.
    system[:, RESIDUALS.torque, FITTED.thrust_coefficient] = system[:, YAW, INERTIA[2]] = 0
    yawing = system[:, YAW, :-1] / np.sqrt(variance(system[..., -1])[YAW])
    parts = []
    for band in BANDS:
        part = uniform_filter1d(system, band.windows, axis=0, mode="constant")
        system = system - part
        total = variance(part[..., -1])
        own_noise = np.minimum(noise, total / band.noise_share)
        unmodelled = total - band.noise_share * own_noise
        part /= np.sqrt(OVERLAP * own_noise + unmodelled * counts / band.model_errors)[:, None]
        parts.append(part)
        if band is not BANDS[-1]:
            part[:, RESIDUALS.body_rate] = 0  # here the loop's integrator hides its lag
        if band is BANDS[0]:
            signal = system[..., :-1] / np.sqrt(variance(system[..., -1]))[:, None]
            signal[:, YAW] = yawing
            # Noise in the rotor speeds, and a logger's filters, would bend these slopes.
            system[:, RESIDUALS.force, STEADY] = system[:, YAW, FITTED.torque_coefficient] = 0
    signal = signal.reshape(-1, FITTED.size)
    return np.concatenate(parts, axis=1), signal.T @ signal / len(errors)
