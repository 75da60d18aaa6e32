"""Trajectories from dense samples, as planners write them."""

import math

import numpy as np
from numpy.typing import NDArray

from agile_control.errors import InputError
from agile_control.reference.formats.columns import DERIVATIVES
from agile_control.reference.formats.table import Table
from agile_control.reference.heading import smooth_heading, without_jumps
from agile_control.reference.piecewise import Array
from agile_control.reference.smoothing import Smoother
from agile_control.reference.trajectory import Trajectory

_GAP_RATIO = 8.0  # a step this many times its neighbours is a gap
_GAP_TIME = 0.1  # s; shorter gaps are bridged
_JUMP = 0.1  # m from the smooth curve
_COMPARED_ROWS = 5000


def note_contradiction(table: Table, order: int) -> None:
    """Say that one derivative's columns are ignored."""
    names = DERIVATIVES[order]
    zero = not any(table.columns[name].any() for name in names)
    cause = "are all zero" if zero else "contradict the positions"
    table.note(f"{', '.join(names)} {cause}, and are ignored")


def from_samples(table: Table, times: Array, headings: Array, tolerance: float) -> Trajectory:
    """The smoothest trajectory within `tolerance` [m] of the rows, or within their own noise."""
    positions = table.positions()
    times, rows = _with_pauses_filled(table, _evened(times), positions)
    smoother = Smoother(times, positions[rows])
    rounding, errors = _last_digit(positions), smoother.closest.errors
    if errors.max() > _JUMP + 6 * np.median(errors):
        raise InputError(
            f"{table.place(rows[errors.argmax()])}: the position jumps; it is {errors.max():.2g} m"
            " from any smooth path through the rows around it"
        )
    for order in (1, 2):
        if (given := table.group(DERIVATIVES[order])) is None:
            continue
        placeholder = not given.any() and _size(smoother, _some(times), order) > 0.01
        if placeholder or not smoother.include(order, given[rows], tolerance + rounding):
            note_contradiction(table, order)

    fit = smoother.smoothest(tolerance, 1.2 * rounding)
    if fit.errors[worst := fit.errors.argmax()] > 2 * tolerance:
        moved = f"smoothing moved them by up to {1000 * fit.errors[worst]:.1f} mm"
        table.note(f"the rows are rounded, noisy or turn a corner; {moved}", rows[worst])
    path = smoother.curve(fit)
    del smoother  # it is as large as the file
    headings, jumps = without_jumps(times, headings[rows])
    if len(jumps):
        table.note("the heading jumps, which is smoothed over", rows[jumps[0]])
    return Trajectory(path, smooth_heading(times, headings))


def _some(values: Array) -> Array:
    return values[:: 1 + len(values) // _COMPARED_ROWS]


def _size(smoother: Smoother, times: Array, order: int) -> float:
    """The RMS of a derivative of the closest fit."""
    derivative = smoother.curve(smoother.closest).derivatives(times, order + 1)[:, order]
    return math.sqrt(np.mean(derivative**2))


def _last_digit(values: Array) -> float:
    """The step to which all values are rounded, up to 0.01; zero if it is under a millionth."""
    for digits in range(2, 7):
        scaled = _some(values) * 10**digits
        if np.abs(scaled - np.round(scaled)).max() < 1e-3:
            return 10.0**-digits
    return 0.0


def _evened(times: Array) -> Array:
    """Even steps that were written with too few digits, made even again.

    At 20 m/s, a time rounded to the millisecond would move a position by a centimetre.
    """
    digit, rows = _last_digit(times), np.arange(len(times) - 1.0)
    # The last step is left out, because it is often short.
    step = rows @ times[:-1] / (rows @ rows)
    even = step * np.arange(len(times))
    if not 0 < np.abs(even - times)[:-1].max() <= 0.55 * digit < step / 2:
        return times
    if abs(even[-1] - times[-1]) > 0.55 * digit:
        even[-1] = times[-1]
    return even


def _with_pauses_filled(
    table: Table, times: Array, positions: Array
) -> tuple[Array, NDArray[np.intp]]:
    """Times, and the row for each, with a row repeated through any long pause. Gaps are refused."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    # Three long steps in a row, before or after, are a change of rate.
    runs = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3), 3).min(axis=1)
    around = np.maximum(np.maximum(runs[:-4], runs[4:]), usual)
    gaps = steps > np.maximum(_GAP_RATIO * around, _GAP_TIME)
    table.refuse(
        gaps & (np.linalg.norm(np.diff(positions, axis=0), axis=1) > 1e-3),
        lambda i: f"a gap of {steps[i]:.3g} s among steps of {around[i]:.3g} s; are rows missing?",
    )
    repeats = np.append(np.where(gaps, np.ceil(steps / max(usual, 0.02)), 1), 1).astype(np.intp)
    rows = np.repeat(np.arange(len(times)), repeats)
    if not gaps.any():
        return times, rows
    return np.interp(np.arange(len(rows)), np.cumsum(repeats) - repeats, times), rows
