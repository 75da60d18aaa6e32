"""Headings from samples, from attitudes, and from the direction of travel."""

import numpy as np
from numpy.typing import NDArray

from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.smoothing import Smoother
from agile_control.reference.trajectory import Trajectory

_SPACING = 0.05  # s; yaw is the slowest axis
_TOLERANCE = 0.01  # rad
_UPRIGHT = 0.15  # q_w^2 + q_z^2; below it the vehicle is within 45 degrees of upside down
_JUMP = 0.15  # rad that a step differs from those on both sides
_JUMP_SPREAD = 0.4  # s to each side
_TRAVELLING = 0.1  # of the mean speed


def twist(attitudes: Array) -> tuple[Array, NDArray[np.bool_]]:
    """The heading [rad] of unit quaternions (n, 4), and where it is well defined."""
    w, z = attitudes[:, 0], attitudes[:, 3]
    return 2 * np.arctan2(z, w), w**2 + z**2 > _UPRIGHT


def filled(times: Array, headings: Array, known: NDArray[np.bool_]) -> Array:
    """The known headings, unwrapped, with straight lines through the others."""
    if not known.any():
        return np.zeros(len(times))
    return np.asarray(np.interp(times, times[known], np.unwrap(headings[known])), float)


def without_jumps(times: Array, headings: Array) -> tuple[Array, NDArray[np.intp]]:
    """The headings with sudden steps spread out, and the sample after each such step.

    Planners that point along the velocity snap to a default heading as the vehicle stops.
    """
    steps = np.diff(times)
    rates = np.pad(np.diff(headings) / steps, 1, mode="reflect")
    surprise = np.minimum(np.abs(rates[1:-1] - rates[:-2]), np.abs(rates[1:-1] - rates[2:]))
    jumps = 1 + np.flatnonzero(surprise * np.minimum(steps, 0.05) > _JUMP)
    if not len(jumps):
        return headings, jumps
    first = np.searchsorted(times[jumps], times - _JUMP_SPREAD)
    known = first == np.searchsorted(times[jumps], times + _JUMP_SPREAD)
    if not known.any():
        return headings, jumps[:0]
    return np.interp(times, times[known], headings[known]), jumps


def smooth_heading(times: Array, headings: Array) -> Piecewise:
    """A smooth curve through dense, unwrapped headings."""
    if np.ptp(headings) < 1e-3:
        return Piecewise.constant(np.median(headings), times[-1])
    smoother = Smoother(times, headings[:, None], _SPACING)
    return smoother.curve(smoother.smoothest(_TOLERANCE))


def along_path(trajectory: Trajectory) -> Piecewise:
    """The direction of horizontal travel. It turns evenly where there is almost none."""
    times = trajectory.times(_SPACING / 2)
    velocity = trajectory.path.derivatives(times, 2)[:, 1]
    least = max(_TRAVELLING * float(np.linalg.norm(velocity, axis=1).mean()), 1e-3)
    travelling = np.hypot(velocity[:, 0], velocity[:, 1]) > least
    headings = filled(times, np.arctan2(velocity[:, 1], velocity[:, 0]), travelling)
    # Coarse knots spread the half turn where the path doubles back.
    smoother = Smoother(times, headings[:, None], 3 * _SPACING)
    return smoother.curve(smoother.closest)
