"""Why a topic of another stack's bag cannot be what it would be taken for; empty if it can.

Only a gross contradiction counts. Wrong units, axes and clocks, gaps, glitches and flips are
faults of a real topic, and are for the analysis to find.
"""

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.logs.foreign import is_valid
from agile_control.logs.series import means, rotations
from agile_control.logs.table import Table

_SPAN = 0.2  # s over which motion is measured, which averages vibration and jitter away
_LEAST_SPANS = 5  # that must show motion, for a verdict
_MOST_SPANS = 1000
_DELAYS = np.arange(-0.5, 0.51, 0.02)  # s, of the poses
_SLOWEST_POSES = 2.0  # Hz, of new positions
_JUMP = 0.35  # rad from one pose to the next: a glitch, or too fast to judge
_TURNING = 0.2  # rad/s; below this, the poses' noise hides the motion
_AGREEING = 0.3  # share of the turning in which a real topic must follow the gyro
_AT_REST = 0.03  # m
_SLOWEST_ROTOR = 100.0  # rad/s, in flight


def against_imu(imu: Table) -> str:
    """Drivers fill what they do not measure with zeros."""
    for name, sensor in (("accel", "accelerometer"), ("gyro", "gyro")):
        if _changes(imu[name]) == 0:
            return f"its {sensor} never changes"
    return ""


def against_poses(poses: Table) -> str:
    """By the poses alone."""
    time, positions, attitudes = _valid(poses)
    if not (changes := _changes(positions)):
        return "its position never changes" if len(time) else "it holds no valid pose"
    if changes < _SLOWEST_POSES * np.ptp(time):
        return f"its position changes only {changes} times in {np.ptp(time):.0f} s, as a goal does"
    is_level = not attitudes[:, 1:3].any() or not _changes(attitudes)
    if is_level and np.ptp(positions[:, :2], axis=0).max() > _AT_REST:
        return "it moves without ever tilting, as a set-point does"
    return ""


def against_both(poses: Table, imu: Table) -> str:
    """Why they cannot be of one body."""
    time, positions, attitudes = _valid(poses)
    imu_time, forces = _forces(imu)
    if not len(time) or not len(forces):
        return ""
    forces = forces[(imu_time > time[0]) & (imu_time < time[-1])]
    if not len(forces):
        return "the two were not recorded at the same time" * bool(np.ptp(time) > 1)
    usual = np.median(forces)
    # An accelerometer's scale may be some per cent off, but it is steady at rest.
    flown = (abs(forces - usual) > 0.03 * usual) | (1.2 < usual < 4)
    spread = np.ptp(np.quantile(positions, [0.01, 0.99], axis=0), axis=0).max()
    if spread < _AT_REST and flown.sum() >= _LEAST_SPANS:
        return "the poses stay in one place while the IMU flies"
    if not _turn_alike(time, attitudes, imu):
        return "the poses do not turn as the gyro does"
    return ""


def against_rotors(rotors: Table, imu: Table) -> str:
    """`imu` may be empty."""
    speeds = rotors["rotor_speeds"]
    if not _changes(speeds):
        return "it never changes"
    if (fastest := np.nanmax(speeds)) < _SLOWEST_ROTOR:
        return f"it never passes {fastest:.3g} rad/s"
    time, forces = _forces(imu)
    if len(time):
        thrusts = np.interp(time, _times(rotors), np.nansum(speeds**2, axis=1))
        # On the ground the accelerometer feels the weight, whatever the rotors do.
        flown = abs(forces - 1) > 0.15
        is_telling = flown.sum() > 4 * _LEAST_SPANS and forces[flown].std() > 0.05
        if is_telling and not np.corrcoef(thrusts[flown], forces[flown])[0, 1] > 0.3:
            return "it does not rise and fall with the thrust that the IMU feels"
    return ""


def _changes(values: Array) -> int:
    known = values[np.isfinite(values).all(axis=1)]
    return int(np.diff(known, axis=0).any(axis=1).sum())


def _times(table: Table) -> Array:
    """On the logger's clock, which all topics share. Stamps are steadier, where they follow it."""
    logged = table["log_time"] / 1e9
    lateness = np.nan_to_num(logged - table["stamp"], posinf=0.0, neginf=0.0)
    lateness -= np.median(lateness)
    is_stamped = (abs(lateness) < _DELAYS[-1]) & (table["stamp"] != 0)
    return np.asarray(np.maximum.accumulate(logged - lateness * is_stamped))


def _valid(poses: Table) -> tuple[Array, Array, Array]:
    valid = is_valid(poses, and_new=True)
    return _times(poses)[valid], poses["position"][valid], poses["attitude"][valid]


def _means(imu: Table, name: str, starts: Array, ends: Array) -> Array:
    return means(starts, ends, _times(imu), np.nan_to_num(imu[name], posinf=0.0, neginf=0.0))


def _forces(imu: Table) -> tuple[Array, Array]:
    """The middle of each span that has samples, and the specific force in it [g]."""
    if not len(imu) or not len(starts := np.unique(_times(imu) // _SPAN)[1:-1] * _SPAN):
        return np.zeros(0), np.zeros(0)
    forces = np.linalg.norm(_means(imu, "accel", starts, starts + _SPAN), axis=1)
    weight = min((GRAVITY, 1.0), key=lambda unit: abs(np.median(forces) - unit))
    return starts + _SPAN / 2, forces / weight


def _turn_alike(time: Array, wxyz: Array, imu: Table) -> bool:
    """Whether some delay, scale and change of axes makes the gyro's rates the poses'."""
    attitudes = rotations(wxyz)
    edges = np.unique(time // _SPAN, return_index=True)[1]
    first, last = edges[:-1], edges[1:]
    jumps = np.append(0, np.cumsum((attitudes[:-1].inv() * attitudes[1:]).magnitude() > _JUMP))
    spans, (imu_start, imu_end) = time[last] - time[first], _times(imu)[[0, -1]]
    sound = (jumps[first] == jumps[last]) & (abs(spans - _SPAN) < _SPAN / 2)
    rows = np.flatnonzero(sound & (time[first] >= imu_start) & (time[last] <= imu_end))
    rows = rows[:: len(rows) // _MOST_SPANS + 1]
    if len(rows) < _LEAST_SPANS:
        return True
    first, last = first[rows], last[rows]
    by_gyro = _means(imu, "gyro", time[first] - _DELAYS[:, None], time[last] - _DELAYS[:, None])
    before, after = attitudes[first], attitudes[last]
    # Quaternions that are inverted give the rates in the world's axes.
    turns = [
        one.as_rotvec() / spans[rows, None] for one in (before.inv() * after, after * before.inv())
    ]
    if (_is_turning(turns[0]) | _is_turning(by_gyro[len(_DELAYS) // 2])).sum() < _LEAST_SPANS:
        return True
    return any(_agreement(one, rates) >= _AGREEING for one in turns for rates in by_gyro)


def _is_turning(rates: Array) -> NDArray[np.bool_]:
    sizes = np.linalg.norm(rates, axis=1)
    return np.asarray(sizes > max(_TURNING, 0.3 * np.quantile(sizes, 0.98)))


def _agreement(by_poses: Array, by_gyro: Array) -> float:
    """The share of the turning in which the two agree, once the gyro's axes and unit are fitted."""
    turning = _is_turning(by_poses) | _is_turning(by_gyro)
    ours, theirs = by_poses[turning], by_gyro[turning]
    sizes, best = np.linalg.norm(ours, axis=1), 0.0
    # Swapped markers turn the poses' axes for a part of the flight, so parts are fitted alone.
    for part in np.array_split(np.arange(len(ours)), 4 if len(ours) > 8 * _LEAST_SPANS else 1):
        left, fitted, right = np.linalg.svd(theirs[part].T @ ours[part])
        mapped = theirs @ left @ right * fitted.sum() / (np.sum(theirs[part] ** 2) + 1e-12)
        agrees = np.linalg.norm(mapped - ours, axis=1) < 0.3 * sizes
        best = max(best, agrees.sum() / max(len(ours), 1))
    return best
