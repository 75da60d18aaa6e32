"""Motive's export beside the IMU of another log, whose clock it is moved to."""

from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import correlate

from agile_control.core.messages import Array
from agile_control.errors import InputError
from agile_control.logs.imports.csv_log import bodies_in
from agile_control.logs.series import resampled, rotations, smoothed
from agile_control.logs.table import Table, stamped
from agile_control.reference.formats.table import head_of

_STEP, _SPAN = 0.005, 0.1  # s: of the search for the clocks' offset, and over which turns are taken
_LEAST_LIKENESS = 0.8  # a correlation


def poses_beside(imu: Table, path: Path, notices: list[str]) -> Table:
    """The poses of the body that turns as the gyro does, on the gyro's clock."""
    if not (path.is_file() and (bodies := bodies_in(path, head_of(path), notices))):
        raise InputError(f"--poses {path}: it is not a CSV file that Motive exported")
    stamps = imu["log_time"] / 1e9
    time = np.arange(stamps[0], stamps[-1], _STEP)
    rates = smoothed(time, resampled(time, stamps, np.nan_to_num(imu["gyro"])), _SPAN)
    turning = np.linalg.norm(rates, axis=1)
    matches = {name: _match(turning, poses) for name, poses in bodies.items()}
    name = max(matches, key=matches.__getitem__)
    (likeness, lag), poses = matches[name], bodies[name]
    if not likeness >= _LEAST_LIKENESS:
        raise InputError(f"--poses {path}: none of its bodies turns as the gyro does at any time")
    offset = time[0] + lag - poses["stamp"][0]
    notices.append(f"The poses are those of {name}, moved by {offset:.3f} s.")
    return stamped(poses["stamp"] + offset, position=poses["position"], attitude=poses["attitude"])


def _match(by_gyro: Array, poses: Table) -> tuple[float, float]:
    """The best correlation of the two rates of turning, and how far into the IMU's the poses start.

    Their sizes do not depend on how either sensor is mounted.
    """
    stamps = poses["stamp"]
    time = np.arange(stamps[0], stamps[-1], _STEP)
    rows = [
        np.searchsorted(stamps, time + d).clip(max=len(stamps) - 1) for d in (-_SPAN / 2, _SPAN / 2)
    ]
    before, after = (rotations(poses["attitude"][at]) for at in rows)
    spans = np.maximum(stamps[rows[1]] - stamps[rows[0]], _STEP)
    by_poses = median_filter((before.inv() * after).magnitude() / spans, 9)

    def total(gyros: int, theirs: int) -> Array:
        """For each lag, the sum over the overlap of the product of these powers."""
        return np.asarray(correlate(by_gyro**gyros, by_poses**theirs, method="fft"))

    count, x, y = total(0, 0), total(1, 0), total(0, 1)
    # Two short stretches are alike by chance.
    usable = count > min(len(by_gyro), len(by_poses)) / 2
    spread = (total(2, 0) - x * x / count) * (total(0, 2) - y * y / count)
    likeness = usable * (total(1, 1) - x * y / count) / np.sqrt(np.maximum(spread, 1e-3))
    best = int(np.argmax(likeness))
    return float(likeness[best]), (best - len(by_poses) + 1) * _STEP
