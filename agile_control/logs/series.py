"""Operations on whole time series. Stamps are in seconds, and may repeat or come out of order."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

Mask = NDArray[np.bool_]
SAME_INSTANT = 1e-6  # s; the serial link counts in microseconds


def _neighbours(time: Array, stamps: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each time, the rows of the last stamp that is not later, and of the one after it."""
    order = np.argsort(stamps, kind="stable")
    after = np.searchsorted(stamps[order], time + SAME_INSTANT, side="right")
    return order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]


def held(time: Array, stamps: Array, values: NDArray[Any], limit: float) -> Array:
    """The newest value at each time; NaN where there is none within `limit`."""
    if not len(stamps):
        return np.full((len(time), *values.shape[1:]), np.nan)
    before, _ = _neighbours(time, stamps)
    result = values[before].astype(np.float64)
    age = time - stamps[before]
    result[~((age >= -SAME_INSTANT) & (age <= limit))] = np.nan
    return result


def interpolated(time: Array, stamps: Array, values: Array, limit: float) -> Array:
    """Vectors, linear between their stamps; NaN outside them and in gaps longer than `limit`."""
    if not len(stamps):
        return held(time, stamps, values, limit)
    before, after = _neighbours(time, stamps)
    result, age = values[before], time - stamps[before]
    gap = stamps[after] - stamps[before]
    between = (age > 0) & (gap > 0) & (gap <= limit)
    share = (age[between] / gap[between])[:, None]
    result[between] += share * (values[after[between]] - result[between])
    result[~(between | (np.abs(age) <= SAME_INSTANT))] = np.nan
    return result


def resampled(time: Array, stamps: Array, values: Array) -> Array:
    """Vectors, linear between ordered stamps however far apart, and constant outside them."""
    return np.column_stack([np.interp(time, stamps, column) for column in values.T])


def means(starts: Array, ends: Array, stamps: Array, values: Array) -> Array:
    """Of vectors between these times, which may have any shape. Each holds until its stamp."""
    sums = np.cumsum(values * np.diff(stamps, prepend=stamps[0])[:, None], axis=0)
    gains = [np.interp(ends, stamps, one) - np.interp(starts, stamps, one) for one in sums.T]
    return np.asarray(np.stack(gains, axis=-1) / (ends - starts)[..., None])


def period(stamps: Array) -> float:
    """The usual step between stamps; infinite if there is none."""
    steps = np.diff(stamps)
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else np.inf


def smoothed(stamps: Array, values: Array, window: float) -> Array:
    """A centred moving mean of vectors over `window` seconds, which leaves out NaN."""
    half = int(min(window / period(stamps) / 2, len(stamps)))
    rows = np.arange(len(stamps))
    first, end = np.maximum(rows - half, 0), np.minimum(rows + half + 1, len(rows))

    def total(terms: NDArray[Any]) -> Array:
        sums = np.cumsum(np.pad(terms, ((1, 0), (0, 0))), axis=0, dtype=np.float64)
        return np.asarray(sums[end] - sums[first])

    finite = np.isfinite(values)
    counts = total(finite)
    return total(np.where(finite, values, 0.0)) / np.where(counts > 0, counts, np.nan)


def secant(stamps: Array, values: Array, window: float) -> Array:
    """The rate of change of vectors, from their values `window` seconds apart."""
    rows, reach = np.arange(len(stamps)), max(round(window / period(stamps) / 2), 1)
    before, after = np.maximum(rows - reach, 0), np.minimum(rows + reach, len(rows) - 1)
    steps = stamps[after] - stamps[before]
    change: Array = values[after] - values[before]
    return change / np.where(steps > 0, steps, np.nan)[:, None]


def slope(stamps: Array, values: Array, window: float) -> Array:
    """As `secant`, but a wild value or two have no effect."""
    nearby = (np.arange(len(stamps))[:, None] + np.arange(-2, 3)).clip(0, len(stamps) - 1)
    return secant(np.median(stamps[nearby], axis=1), np.median(values[nearby], axis=1), window)


def rotated(attitudes: Array, vectors: Array) -> Array:
    """Body-frame vectors in the world frame; attitudes are wxyz."""
    axes = attitudes[:, 1:]
    twice = 2 * np.cross(axes, vectors)
    world: Array = vectors + attitudes[:, :1] * twice + np.cross(axes, twice)
    return world


def rotations(wxyz: Array) -> "Rotation":
    """Our quaternions as SciPy's rotations."""
    from scipy.spatial.transform import Rotation  # a third of the time that a report takes

    return Rotation.from_quat(np.roll(wxyz, -1, axis=-1))


def quaternions(turns: "Rotation") -> Array:
    """The opposite."""
    return np.roll(turns.as_quat(), 1, axis=-1)


def spans(stamps: Array, active: Mask, join: float = 0.0) -> list[tuple[float, float]]:
    """From when to when a condition holds. Spans less than `join` apart become one."""
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False))
    starts, ends = stamps[edges[::2]], stamps[np.minimum(edges[1::2], len(stamps) - 1)]
    if not len(starts):
        return []
    apart = starts[1:] - ends[:-1] >= join
    starts, ends = starts[np.append(True, apart)], ends[np.append(apart, True)]
    return list(zip(starts.tolist(), ends.tolist(), strict=True))


def rms(values: Array) -> float | None:
    """The root mean square of the finite values; None if there are none."""
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if len(values) else None


def peak(values: Array) -> float | None:
    """The largest finite value; None if there is none."""
    values = values[np.isfinite(values)]
    return float(values.max()) if len(values) else None
