"""From a table of points to a trajectory: the checks that every source shares."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from agile_control.config.schema import Config
from agile_control.config.text import quoted
from agile_control.errors import InputError
from agile_control.reference import planned
from agile_control.reference.formats.columns import DERIVATIVES, LEARNED, QUATERNION
from agile_control.reference.formats.table import ROW_LIMIT, Table
from agile_control.reference.heading import filled, twist
from agile_control.reference.laps import CLOSED
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.sampled import from_samples
from agile_control.reference.trajectory import LARGEST_CORRECTION, TURN, Trajectory, check_size
from agile_control.reference.waypoints import from_timed_waypoints, from_untimed_waypoints

SPEED_LIMIT = 150.0  # m/s; anything faster is a wrong unit
DISTANCE_LIMIT = 100_000.0  # m
TOO_FAR = f"over the limit of {DISTANCE_LIMIT:g} m from the origin"

_SAMPLED_STEP = 0.25  # s; rows further apart are waypoints
_SAMPLED_ROWS = 8
_LAPPED_LIMIT = 20_000  # waypoints in all laps
_SHORTEST_STEP = 1e-7  # s
_ONLY_HEADING = "It gives only the heading, so --heading fixed or --heading path does without it"
_ARRAYS = dict(zip(("positions", "velocities", "accelerations"), DERIVATIVES, strict=True))
_ARRAYS |= {"times": ("t",), "attitudes": QUATERNION, "headings": ("heading",)}


def from_points(
    times: ArrayLike | None,
    positions: ArrayLike,
    velocities: ArrayLike | None = None,
    accelerations: ArrayLike | None = None,
    *,
    attitudes: ArrayLike | None = None,
    headings: ArrayLike | None = None,
    config: Config | None = None,
    name: str = "points",
) -> Trajectory:
    """A trajectory from arrays, read as the rows of a file are; `times` may be None.

    Attitudes are wxyz and headings are in radians. The points are flown where they are: offset,
    laps and the other options of a loaded trajectory do not apply.
    """
    columns: dict[str, Array] = {}
    arrays, count = (positions, velocities, accelerations, times, attitudes, headings), 0
    for (label, names), given in zip(_ARRAYS.items(), arrays, strict=True):
        if given is None and columns:
            continue
        try:
            values = np.array(given, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"{name}: {label} must be an array of numbers") from None
        if not 0 < (count := count or len(values)) <= ROW_LIMIT:
            raise InputError(f"{name}: it takes from 1 to {ROW_LIMIT} points, not {count}")
        if values.shape != (shape := (count, len(names)) if len(names) > 1 else (count,)):
            raise InputError(f"{name}: {label} has the shape {values.shape}, not {shape}")
        values = values.reshape(count, -1)
        if not (finite := (np.abs(values) < 1e30).all(axis=1)).all():
            raise InputError(f"{name}, point {np.argmin(finite) + 1}: {label} must be finite")
        columns |= dict(zip(names, values.T, strict=True))
    table = Table(name, columns, np.arange(1, count + 1), row_word="point")
    return from_table(table, config or Config())


def from_table(table: Table, config: Config) -> Trajectory:
    """Dense timed rows are samples to smooth; sparse or untimed ones are waypoints."""
    is_far = np.abs(table.positions()).max(axis=1) > DISTANCE_LIMIT
    table.refuse(is_far, lambda _: f"the position is {TOO_FAR}")
    table = _without_repeats(table)
    if len(table.lines) < 2:
        raise InputError(f"{table.place(0)}: a trajectory takes at least two points")
    times = _times(table)
    headings = _headings(table, times, config)
    if "t" not in table.columns:
        trajectory = from_untimed_waypoints(table, headings, config)
    elif given := _as_planned(table, times, config):
        trajectory = _corrected(given, table, times)
    elif _is_sampled(table):
        trajectory = from_samples(table, times, headings, config.trajectory.tolerance)
        trajectory = _corrected(trajectory, table, times)
    else:
        trajectory = from_timed_waypoints(table, times, headings)
    _note_what_is_unused(table, trajectory)
    return replace(trajectory, name=table.source).noting(*table.notices)


def with_laps(table: Table, laps: int) -> tuple[Table, int]:
    """Closed waypoints written out lap after lap, so that they run on; and the laps still due."""
    count = len(table.lines)
    if laps < 2 or count < 3 or _is_sampled(table):
        return table, laps
    if math.dist(*table.positions()[[0, -1]]) > CLOSED:
        return table, laps
    if laps * count > _LAPPED_LIMIT:
        limit = f"the limit of {_LAPPED_LIMIT} waypoints"
        raise InputError(f"{table.source}: {laps} laps are over {limit}")
    lapped = table.rows(np.r_[0, np.tile(np.arange(1, count), laps)])
    if (times := table.columns.get("t")) is not None:
        lapped.columns["t"][1:] += np.repeat(np.arange(laps), count - 1) * (times[-1] - times[0])
    return lapped, 1


def _is_sampled(table: Table) -> bool:
    steps = np.diff(table.columns.get("t", [0]))
    return len(steps) + 1 >= _SAMPLED_ROWS and bool(np.median(steps) <= _SAMPLED_STEP + 1e-9)


def _as_planned(table: Table, times: Array, config: Config) -> Trajectory | None:
    """With the table's own attitudes and thrusts, if they fly this vehicle as the options ask."""
    rows, options = table.group(planned.COLUMNS), config.trajectory
    is_changed = options.time_scale != 1 or options.heading != "file"
    if rows is None or is_changed or not np.isfinite(rows).all():
        return None
    trajectory = planned.from_rows(times, rows, config, table.source)
    return trajectory if planned.fits(trajectory, config) else None


def _corrected(trajectory: Trajectory, table: Table, times: Array) -> Trajectory:
    if (learned := table.group(LEARNED)) is None or not learned.any():
        return trajectory
    cause = f"the learned correction is over the limit of {LARGEST_CORRECTION:g} m"
    table.refuse(np.linalg.norm(learned, axis=1) > LARGEST_CORRECTION, lambda _: cause)
    return replace(trajectory, correction=Piecewise.hermite(times, learned[:, None]))


def _note_what_is_unused(table: Table, trajectory: Trajectory) -> None:
    unused, present = [quoted(label)[1:-1] for label in table.ignored], set(table.columns)
    for names in (*DERIVATIVES[1:], QUATERNION, LEARNED):
        if not present.issuperset(names):
            unused += [name for name in names if name in present]
    if unused := unused + [name for name in table.columns if name == "duration" or "^" in name]:
        table.note(f"columns not used: {', '.join(unused[:20])}" + ", ..." * (len(unused) > 20))
    table.notices.extend(
        f"{table.source}, line {line}: this row starts as a comment does, and is left out"
        for line in table.commented_out
    )
    if present.issuperset(QUATERNION) and not trajectory.states:
        table.note("attitudes and thrusts are recomputed for this vehicle")


def _without_repeats(table: Table) -> Table:
    """Planners write the row at which two segments meet twice."""
    if "t" not in table.columns:
        return table
    is_new = np.abs(np.diff(table.columns["t"])) >= _SHORTEST_STEP
    is_new |= np.abs(np.diff(table.positions(), axis=0)).max(axis=1) > 1e-4
    if is_new.all():
        return table
    table.note(f"{np.sum(~is_new)} repeated rows are ignored")
    return table.rows(np.r_[True, is_new])


def _times(table: Table) -> Array:
    """The times from zero, checked; a second for each row if there are none."""
    if (given := table.columns.get("t")) is None:
        if table.group(DERIVATIVES[1]) is not None:
            raise InputError(f"{table.source}: there are velocities, but no time column t")
        return np.arange(len(table.lines), dtype=float)
    steps, distances = np.diff(given), np.linalg.norm(np.diff(table.positions(), axis=0), axis=1)

    def stalled(at: int) -> str:
        cause = "runs backwards" if steps[at] < 0 else "stands still while the position moves"
        return f"time {cause}, from {given[at]:.12g} to {given[at + 1]:.12g}"

    table.refuse(steps < _SHORTEST_STEP, stalled)
    hint = "; times are in seconds unless labelled, as in t [ms] or t [ns]"
    check_size(table.source, given[-1] - given[0], hint=hint)
    hint = "units are metres and seconds unless labelled, as in x [mm]"
    table.refuse(
        distances > SPEED_LIMIT * steps + 0.05,  # for rounded positions over very short steps
        lambda at: f"the position jumps at {distances[at] / steps[at]:.4g} m/s; {hint}",
    )
    return np.asarray(given - given[0])


def _headings(table: Table, times: Array, config: Config) -> Array:
    """Unwrapped headings [rad]. A NaN, which only a waypoint file leaves, is filled in."""
    if (given := table.columns.get("heading")) is not None:
        if not table.heading_unit:
            _check_radians(table, given, times)
        return filled(times, given, np.isfinite(given))
    if (attitudes := table.group(QUATERNION)) is not None:
        if (lengths := np.linalg.norm(attitudes, axis=1)).any():
            table.refuse(
                np.abs(lengths - 1) > 0.05,
                lambda at: f"the quaternion's length is {lengths[at]:.3g}. {_ONLY_HEADING}",
            )
            return filled(times, *twist(attitudes / lengths[:, None]))
        table.note("the quaternions are all zero, and are ignored")
    return np.full(len(times), math.radians(config.trajectory.heading_deg))


def _check_radians(table: Table, headings: Array, times: Array) -> None:
    """Past a full turn, only a heading that turns steadily may be in radians: it gets a notice."""
    beyond, steps = np.abs(headings) > 1.01 * TURN, np.abs(np.diff(headings))
    if beyond[0] or steps.max() > math.pi or np.median(steps / np.diff(times)) > 2 * TURN:
        hint = "looks like degrees; call it heading_deg, or heading_rad if it is not"
        table.refuse(beyond, lambda at: f"a heading of {headings[at]:g} {hint}")
    if beyond.any():
        table.note(
            f"the heading is read as radians, and turns {np.ptp(headings) / TURN:.1f} times round;"
            " call it heading_deg if it is in degrees"
        )
