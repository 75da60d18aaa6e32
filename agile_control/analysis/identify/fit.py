"""Robust least squares over the unknowns, with uncertainties that allow for a wrong model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import lsq_linear

from agile_control.analysis.identify.equations import RESIDUALS, Equations
from agile_control.analysis.identify.unknowns import DRAGS, FITTED, NUISANCES, Unknowns
from agile_control.analysis.sensor_log import Mask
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
FED_BACK = FITTED.indices("imu_position", "force_lag")
INERTIA, YAW = FITTED.indices("inertia"), RESIDUALS.indices("torque")[2]


class _Band(NamedTuple):
    """A part of each equation's errors, by frequency. Each is weighed by its own spread."""

    windows: int  # it is the moving mean over this many, of what the slower bands leave
    noise_share: float  # of white noise's variance that falls into it
    # What the model lacks repeats with the manoeuvre, and does not average out however long the
    # flight. So it counts as only this many independent errors.
    model_errors: int


BANDS = (_Band(13, 0.11, 20), _Band(3, 0.33, 60), _Band(1, 0.4, 200))  # up to 1, 4 and 15 Hz


@dataclass(frozen=True)
class Fit:
    """Vectors laid out by `FITTED`. What is not `excited` has its value from before."""

    wanted: Unknowns
    values: Array
    sigmas: Array  # standard deviations
    excited: Mask


@dataclass(frozen=True)
class _Solution:
    """In units of each unknown's scale, but for `values`."""

    values: Array
    information: Array
    sigmas: Array
    against_noise: Array  # the information of one window's fast part, over its errors


def fit(flights: list[Equations], wanted: Unknowns) -> Fit:
    """Fit everything at once, then again with what the flights do not show left alone."""
    usable = wanted.usable > 0
    start = np.where(usable & (wanted.least > 0), wanted.expected, wanted.before)
    whole = _solve(flights, wanted, start, usable)
    excited = _excited(wanted, whole, usable)
    # What is left alone must not have explained a part of the flight in the others' place.
    values, free = np.where(excited, whole.values, wanted.before), excited.copy()
    for index in AIR[excited[AIR]]:
        sigma = whole.sigmas[index]
        if sigma < ABSENT and abs(values[index]) < 2 * sigma * wanted.scale[index]:
            values[index], free[index] = 0.0, False
    values[doubtful := _doubtful(whole, wanted, free)], free[doubtful] = 0.0, False
    if excited[INERTIA[2]] and not excited[FITTED.torque_coefficient]:
        # Yaw control needs the ratio of the two, so this one must not wander off alone.
        values[INERTIA[2]], free[INERTIA[2]] = _flat_inertia(wanted, values), False
    if (free != usable).any():
        values = _solve(flights, wanted, values, free).values
    sigmas = whole.sigmas * wanted.scale
    # The share of the turning that the air drives, and not the rotors, makes the inertia too small.
    for index in INERTIA[:2][usable[INERTIA[:2]]]:
        signal = (
            whole.values[index] / wanted.scale[index] / _sigma(whole.against_noise, usable, index)
        )
        sigmas[index] = np.hypot(sigmas[index], whole.values[index] / (1 + signal**2) / 2)
    # The coupling that shows the inertia about z is weak, and the air's torques can imitate it.
    doubt = (whole.values[INERTIA[2]] - _flat_inertia(wanted, whole.values)) / 2
    sigmas[INERTIA[2]] = np.hypot(sigmas[INERTIA[2]], doubt)
    torque, share = FITTED.torque_coefficient, sigmas[INERTIA[2]] / whole.values[INERTIA[2]]
    sigmas[torque] = np.hypot(sigmas[torque], share * whole.values[torque])
    return Fit(wanted, values, sigmas, excited)


def _doubtful(solution: _Solution, wanted: Unknowns, free: Mask) -> list[int]:
    """The moments that are not `SURE`. Leaving one out may make the next one so."""
    covariance = np.linalg.inv(solution.information)
    disagreement = solution.sigmas / np.sqrt(np.diag(covariance))
    mean, left, doubtful = solution.values / wanted.scale, UNBOUNDED[free[UNBOUNDED]].tolist(), []
    while left:
        sizes = np.abs(mean[left]) / np.sqrt(np.diag(covariance)[left]) / disagreement[left]
        if sizes.min() > SURE:
            break
        doubtful.append(index := left.pop(int(sizes.argmin())))
        gain = covariance[index] / covariance[index, index]
        mean, covariance = mean - gain * mean[index], covariance - np.outer(gain, covariance[index])
    return doubtful


def _flat_inertia(wanted: Unknowns, values: Array) -> float:
    """About z, if it stands to the other two as it did before."""
    x, y, z = wanted.before[INERTIA]
    return float(z / (x + y) * values[INERTIA[:2]].sum())


def _excited(wanted: Unknowns, solution: _Solution, usable: Mask) -> Mask:
    """Holds the least known value, which may let another be known, until the rest are."""
    groups = {group[0]: group for group in wanted.groups.values()}
    judged = usable.copy()
    judged[FITTED.indices(*NUISANCES)] = False
    followers = [index for group in groups.values() for index in group[1:]]
    judged[followers] = False
    # A value that cannot be zero is judged by its own size.
    size = np.where(wanted.least > 0, solution.values / wanted.scale, 1.0)
    # So is a rotor inertia that is larger than its scale, as real ones are.
    rotors = FITTED.rotor_inertia
    size[rotors] = max(solution.values[rotors] / wanted.scale[rotors], 1.0)
    size = np.minimum(size, np.maximum(1.0, size / 2))
    disagreement = solution.sigmas / np.sqrt(np.diag(np.linalg.inv(solution.information)))
    excited = usable.copy()
    while judged.any():
        shortfalls = np.zeros(FITTED.size)
        for index in np.flatnonzero(judged).tolist():
            # A group is judged by its sum, for which the first term stands.
            free = excited.copy()
            free[groups.get(index, [])[1:]] = False
            sigma, noise = (
                _sigma(matrix, free, index)
                for matrix in (solution.information, solution.against_noise)
            )
            largest = LARGEST_AIR_SIGMA if index in groups else LARGEST_SIGMA
            shortfalls[index] = max(
                sigma * disagreement[index] / largest, noise * wanted.least_signal[index]
            )
        shortfalls /= size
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


def _solve(flights: list[Equations], wanted: Unknowns, values: Array, free: Mask) -> _Solution:
    """Gauss and Newton's method within the bounds. Only the `free` unknowns move."""
    scale, nudges = wanted.scale, np.diag(DIFFERENCE_STEP * wanted.scale)
    windows = sum(len(one.flight.middles) for one in flights)
    slopes, moved = np.zeros((windows, RESIDUALS.size, FITTED.size)), np.inf
    step = np.zeros(np.count_nonzero(free))
    for _ in progress(range(ITERATIONS), "fitting"):
        errors, (prior, expected) = _errors(flights, values, wanted), _prior(wanted, values)
        # The equations are nearly linear, so the slopes are kept over short steps.
        if moved > FRESH_SLOPES:
            moved = 0.0
            for index in np.flatnonzero(free):
                slopes[..., index] = _errors(flights, values + nudges[index], wanted) - errors
        system, against_noise = _whitened(errors, slopes / DIFFERENCE_STEP)
        flat = system.reshape(-1, FITTED.size + 1)
        jacobian, misses = flat[:, :-1], flat[:, -1]
        information = jacobian.T @ jacobian + prior.T @ prior
        gradient = jacobian.T @ misses + prior.T @ (prior @ (values / scale) - expected)
        root = np.linalg.cholesky(information[np.ix_(free, free)])
        bounds = np.maximum((wanted.least - values) / scale, -LONGEST_STEP)[free], LONGEST_STEP
        last, step = (
            step,
            lsq_linear(root.T, -np.linalg.solve(root, gradient[free]), bounds, "bvls").x,
        )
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
    against_noise += prior.T @ prior / windows
    return _Solution(values, information, sigmas, against_noise)


def _errors(flights: list[Equations], values: Array, wanted: Unknowns) -> Array:
    """Each torque is over the rotors' coefficient for it, as a difference of squared speeds.

    In a closed loop the rotors mostly cancel the air's torque, whatever the vehicle's motion. In
    any other unit, a fit could shrink the error by swelling the inertia or shrinking the rotors'
    effect, and would explain nothing.
    """
    errors = np.concatenate([flight.residuals(values) for flight in flights])
    coefficients = [FITTED.thrust_coefficient] * 2 + [FITTED.torque_coefficient]
    errors[:, RESIDUALS.torque] *= wanted.scale[coefficients] / values[coefficients]
    # In rad/s^2 by the file's inertia, so that one least residual suits any vehicle.
    errors[:, RESIDUALS.torque] /= wanted.before[FITTED.inertia]
    return errors


def _prior(wanted: Unknowns, values: Array) -> tuple[Array, Array]:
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


def _foreseen(slopes: Array) -> Array:
    """The part of a signal that its own past foretells, from windows that do not overlap it.

    A controller answers the accelerometer's noise, so the vehicle's twitches go with that noise.
    The foreseen part holds the manoeuvre without them: it is an instrumental variable.
    """
    past = np.stack([np.roll(slopes, lag, axis=0).ravel() for lag in range(2, 8)], axis=1)
    return np.asarray(past @ np.linalg.lstsq(past, slopes.ravel(), rcond=1e-6)[0]).reshape(-1, 3)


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
            for index in FED_BACK:
                system[:, RESIDUALS.force, index] = _foreseen(system[:, RESIDUALS.force, index])
    signal = signal.reshape(-1, FITTED.size)
    return np.concatenate(parts, axis=1), signal.T @ signal / len(errors)
