"""What repeats along a lap: the thrust that control takes, and the position's error."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from agile_control.analysis.learn.laps import STEP, Lap
from agile_control.core.messages import Array
from agile_control.reference import Trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.trajectory import LARGEST_CORRECTION

# Shares of the thrust. The reserve is for what does not repeat, and comes on top of what does.
RESERVE, UNTRIED_MARGIN = 0.03, 0.06
LEAST_MARGIN, MOST_MARGIN = 0.04, 0.3  # with less, the aim itself saturates the rotors
SATURATED, HIDDEN = 0.985, 0.03  # a rotor that is asked for the first would take the second more
NEARNESS = 8  # the power of a rotor's thrust by which it counts
SMOOTHING = 0.05  # s; faster errors are under 2 mm, and a correction of them would cost thrust
MARGIN_SMOOTHING = 0.3  # s, about the time in which a controller makes up for lacking thrust
SCATTER = 0.3  # of a lap's error, that is taken not to repeat until two laps show it
EDGE = 0.3  # s at each end in which the correction fades, so that the lead-in and the brake meet it


def margins(laps: list[Lap], times: Array, trajectory: Trajectory) -> Array:
    """The share of the thrust to keep free at some times. With no laps, nothing is known."""
    taken = [np.full(len(times), np.nan)]
    for lap in laps:
        vehicle, own = lap.config.modelled_vehicle(), lap.trajectory.times(STEP)
        planned, most = flat_states(lap.trajectory, own, vehicle).thrusts, vehicle.thrust_max
        asked, planned = (_smooth(e, SMOOTHING).max(axis=1) / most for e in (lap.thrusts, planned))
        excess = asked - np.minimum(planned, 1) + HIDDEN * (asked > SATURATED)
        # What control does with rotors that have room says nothing of what it needs at the limit.
        weights = np.clip(planned, 0.1, 1) ** NEARNESS
        excess = _smooth(weights * excess, MARGIN_SMOOTHING) / _smooth(weights, MARGIN_SMOOTHING)
        taken.append(lap.at(times, excess, trajectory))
    found = np.ma.masked_invalid(taken).mean(axis=0).filled(UNTRIED_MARGIN - RESERVE)
    return np.asarray(np.clip(found + RESERVE, LEAST_MARGIN, MOST_MARGIN))


def correction(laps: list[Lap], trajectory: Trajectory) -> tuple[Array, float]:
    """Where to aim beside the path [m] at its `times(STEP)`, and the RMS error to expect then.

    No aim gives a rotor more than it has. Where they saturated, the margin grows instead, and the
    aim stays as it was.
    """
    times, seen = trajectory.times(STEP), []
    for lap in laps:
        own, flown = lap.trajectory.times(STEP), lap.trajectory.correction
        aim = flown.derivatives(own, 1)[:, 0] if flown else np.zeros((len(own), 3))
        load = _smooth(lap.thrusts, SMOOTHING).mean(axis=1) / lap.config.vehicle.thrust_max
        is_short = maximum_filter1d(load > 1 - LEAST_MARGIN, round(2 * MARGIN_SMOOTHING / STEP))
        is_lost = ~(np.linalg.norm(lap.errors, axis=1) < LARGEST_CORRECTION)
        free = _smooth(1.0 - (is_short | is_lost), MARGIN_SMOOTHING / 2)[:, None]
        seen.append(lap.at(times, np.c_[aim, np.nan_to_num(lap.errors), free], trajectory))
    aims, errors, room = np.split(np.array(seen), [3, 6], axis=2)
    count, unaided = len(laps), errors - aims
    gain = count / (count + SCATTER**2)
    aim = np.mean(aims - gain * room * errors, axis=0)
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(times, times[::-1]) / EDGE, 1)) ** 3
    aim = _smooth(aim, SMOOTHING) * fade[:, None]
    aim /= np.maximum(np.linalg.norm(aim, axis=1, keepdims=True) / (LARGEST_CORRECTION / 2), 1)
    scatter = np.var(unaided, axis=0, ddof=1) if count > 1 else (SCATTER * errors[0]) ** 2
    left = (unaided.mean(axis=0) + aim) ** 2 + scatter * (1 + 1 / count)
    return aim, float(np.sqrt(left.sum(axis=1).mean()))


def _smooth(values: Array, time: float) -> Array:
    """Over the values that are known; NaN where none is near."""
    both = np.array([np.nan_to_num(values), np.isfinite(values)])
    sums, counts = gaussian_filter1d(both, time / STEP, axis=1, mode="nearest")
    return np.asarray(sums / np.where(counts > 0.25, counts, np.nan))
