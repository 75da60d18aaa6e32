"""The parts of a long log that say most about the vehicle.

What the model lacks does not average out, so more of the same flying adds time and memory, but no
accuracy.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label, median_filter

from agile_control.analysis.sensor_log import Mask, SensorLog
from agile_control.core.messages import Array
from agile_control.logs.series import resampled

LONGEST, PARTS = 120.0, 6  # s of a log that are fitted, and in how many parts at the most
_STEP = 0.05  # s over which a motion is measured
_STEADY = 7  # steps, in most of which a motion must show: a glitch or a knock is no manoeuvre


def informative_parts(log: SensorLog, usable: Mask, least: float) -> list[SensorLog]:
    """A short log whole. Each part has `least` seconds of `usable` samples."""
    size = round(LONGEST / PARTS / log.period)
    part_of = np.arange(len(log.time)) // size
    chosen = np.ones(part_of[-1] + 1, bool)
    if len(chosen) > PARTS:
        rows, motions = _motions(log)
        energies = np.zeros((len(chosen), motions.shape[1]))
        np.add.at(energies, part_of[rows], motions**2 * usable[rows, None])
        chosen = _best(energies)
    stretches, count = label(chosen[part_of])
    parts = (np.flatnonzero(stretches == number + 1) for number in range(count))
    return [_part(log, rows) for rows in parts if usable[rows].sum() * log.period >= least]


def _motions(log: SensorLog) -> tuple[NDArray[np.intp], Array]:
    """Rows of the log, and there the size of each axis's airspeed, turning and change of force."""
    stride = max(round(_STEP / log.period), 1)
    rows = np.arange(0, len(log.time) - stride, stride)
    time = log.time[rows]
    poses = np.minimum(np.searchsorted(log.pose_time, time), len(log.pose_time) - 1)
    moves = np.gradient(resampled(time, log.pose_time, log.positions), axis=0)
    sums = (np.add.reduceat(one[: rows[-1] + stride], rows) for one in (log.gyro, log.accel))
    changes = (np.gradient(one, axis=0) for one in sums)
    motions = np.hstack([log.attitudes[poses].apply(moves, inverse=True), *changes])
    return rows, median_filter(np.abs(motions), (_STEADY, 1))


def _best(energies: Array) -> Mask:
    """Each next part is the one that adds most to the motions that those before it lack."""
    chosen, flown = np.zeros(len(energies), bool), np.max(energies, axis=1) > 0
    for _ in range(min(PARTS, int(flown.sum()))):
        gains = np.log(energies[chosen].sum(axis=0) + energies + 1e-12).sum(axis=1)
        chosen[np.argmax(np.where(flown & ~chosen, gains, -np.inf))] = True
    return chosen


def _part(log: SensorLog, rows: NDArray[np.intp]) -> SensorLog:
    first, last = log.time[rows[[0, -1]]]
    poses = np.flatnonzero((log.pose_time > first) & (log.pose_time < last))
    return replace(
        log,
        start=first,
        time=log.time[rows] - first,
        **{name: getattr(log, name)[rows] for name in ("accel", "gyro", "sound", "flying")},
        inputs={name: values[rows] for name, values in log.inputs.items()},
        pose_time=log.pose_time[poses] - first,
        positions=log.positions[poses],
        attitudes=log.attitudes[poses],
    )
