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
DISTANCE_LIMIT = 100_000.0  # m from the origin

_SAMPLED_STEP = 0.25  # s; rows further apart are waypoints
_SAMPLED_ROWS = 8
_LAPPED_LIMIT = 20_000  # waypoints in all laps
_SHORTEST_STEP = 1e-7  # s


def points_table(
    name: str,
    times: ArrayLike | None,
    positions: ArrayLike,
    velocities: ArrayLike | None = None,
    accelerations: ArrayLike | None = None,
    attitudes: ArrayLike | None = None,
    headings: ArrayLike | None = None,
) -> Table:
    """Arrays as a table whose rows are called points."""
    columns: dict[str, Array] = {}
    count = None
    for label, names, given in (
        ("positions", DERIVATIVES[0], positions),
        ("times", ("t",), times),
        ("velocities", DERIVATIVES[1], velocities),
        ("accelerations", DERIVATIVES[2], accelerations),
        ("attitudes", QUATERNION, attitudes),
        ("headings", ("heading",), headings),
    ):
        if given is None:
            continue
        try:
            values = np.array(given, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"{name}: {label} must be an array of numbers") from None
        count = len(values) if count is None else count
        if not 0 < count <= ROW_LIMIT:
            raise InputError(f"{name}: it takes from 1 to {ROW_LIMIT} points, not {count}")
        shape = (count, len(names)) if len(names) > 1 else (count,)
        if values.shape != shape:
            raise InputError(f"{name}: {label} has the shape {values.shape}, not {shape}")
        values = values.reshape(count, -1)
        if not (finite := (np.abs(values) < 1e30).all(axis=1)).all():
            raise InputError(f"{name}, point {np.argmin(finite) + 1}: {label} must be finite")
        columns |= dict(zip(names, values.T, strict=True))
    return Table(name, columns, np.arange(1, len(columns["p_x"]) + 1), row_word="point")


def from_table(table: Table, config: Config) -> Trajectory:
    """Dense timed rows are samples to smooth; sparse or untimed ones are waypoints."""
    if missing := [name for name in DERIVATIVES[0] if name not in table.columns]:
        raise InputError(
            f"{table.source}: the header has no column {missing[0]} (or {missing[0][-1]})"
        )
    notices = _column_notices(table)
    notices += [
        f"{table.source}, line {line}: this row starts as a comment does, and is left out"
        for line in table.commented_out
    ]
    table, repeats = _without_repeats(table)
    if repeats:
        notices.append(f"{table.source}: {repeats} repeated rows are ignored")
    if len(table.lines) < 2:
        raise InputError(f"{table.place(0)}: a trajectory takes at least two points")
    positions = table.group(DERIVATIVES[0])
    assert positions is not None
    if (far := np.abs(positions).max(axis=1) > DISTANCE_LIMIT).any():
        raise InputError(
            f"{table.place(np.argmax(far))}: the position is over the limit of"
            f" {DISTANCE_LIMIT:g} m from the origin"
        )

    if "t" not in table.columns:
        if table.group(DERIVATIVES[1]) is not None:
            raise InputError(f"{table.source}: there are velocities, but no time column t")
        headings = _headings(table, np.arange(len(positions), dtype=float), config, notices)
        trajectory = from_untimed_waypoints(table, headings, config)
    else:
        times = _times(table, positions)
        headings = _headings(table, times, config, notices)
        del positions
        if given := _as_planned(table, times, config):
            return _corrected(given, table, times).noting(*notices)
        if len(times) >= _SAMPLED_ROWS and np.median(np.diff(times)) <= _SAMPLED_STEP + 1e-9:
            trajectory = from_samples(table, times, headings, config.trajectory.tolerance)
            trajectory = _corrected(trajectory, table, times)
        else:
            trajectory = from_timed_waypoints(table, times, headings)
    if all(name in table.columns for name in QUATERNION):
        notices.append(f"{table.source}: attitudes and thrusts are recomputed for this vehicle")
    return trajectory.noting(*notices)


def with_laps(table: Table, laps: int) -> tuple[Table, int]:
    """Closed waypoints written out lap after lap, so that they run on; and the laps still due."""
    positions, times = table.group(DERIVATIVES[0]), table.columns.get("t")
    count = len(table.lines)
    if laps < 2 or positions is None or count < 3 or math.dist(*positions[[0, -1]]) > CLOSED:
        return table, laps
    if times is not None and np.median(np.diff(times)) <= _SAMPLED_STEP + 1e-9:
        return table, laps
    if laps * count > _LAPPED_LIMIT:
        raise InputError(
            f"{table.source}: {laps} laps are over the limit of {_LAPPED_LIMIT} waypoints"
        )
    rows = np.r_[0, np.tile(np.arange(1, count), laps)]
    columns = {name: column[rows] for name, column in table.columns.items()}
    if times is not None:
        columns["t"][1:] += np.repeat(np.arange(laps), count - 1) * (times[-1] - times[0])
    return replace(table, columns=columns, lines=table.lines[rows]), 1


def _as_planned(table: Table, times: Array, config: Config) -> Trajectory | None:
    """With the table's own attitudes and thrusts, if they fly this vehicle as the options ask."""
    rows, options = table.group(planned.COLUMNS), config.trajectory
    if (
        rows is None
        or not np.isfinite(rows).all()
        or options.time_scale != 1
        or options.heading != "file"
    ):
        return None
    trajectory = planned.from_rows(times, rows, config, table.source)
    return trajectory if planned.fits(trajectory, config) else None


def _corrected(trajectory: Trajectory, table: Table, times: Array) -> Trajectory:
    if (learned := table.group(LEARNED)) is None or not learned.any():
        return trajectory
    if (far := np.linalg.norm(learned, axis=1) > LARGEST_CORRECTION).any():
        raise InputError(
            f"{table.place(np.argmax(far))}: the learned correction is over the limit of"
            f" {LARGEST_CORRECTION:g} m"
        )
    return replace(trajectory, correction=Piecewise.hermite(times, learned[:, None]))


def _column_notices(table: Table) -> list[str]:
    unused = [quoted(label)[1:-1] for label in table.ignored]
    for names in (*DERIVATIVES[1:], QUATERNION, LEARNED):
        if not all(name in table.columns for name in names):
            unused += [name for name in names if name in table.columns]
    unused += [name for name in table.columns if name == "duration" or "^" in name]
    notices = []
    if unused:
        listed = ", ".join(unused[:20]) + (", ..." if len(unused) > 20 else "")
        notices.append(f"{table.source}: columns not used: {listed}")
    return notices


def _without_repeats(table: Table) -> tuple[Table, int]:
    """Planners write the row at which two segments meet twice."""
    if "t" not in table.columns:
        return table, 0
    new = np.ones(len(table.lines), bool)
    new[1:] = np.abs(np.diff(table.columns["t"])) >= _SHORTEST_STEP
    for name in DERIVATIVES[0]:
        new[1:] |= np.abs(np.diff(table.columns[name])) > 1e-4
    if new.all():
        return table, 0
    columns = {name: column[new] for name, column in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[new]), int((~new).sum())


def _times(table: Table, positions: Array) -> Array:
    """The times from zero, checked."""
    given = table.columns["t"]
    steps = np.diff(given)
    if (stalled := steps < _SHORTEST_STEP).any():
        row = int(np.argmax(stalled))
        cause = "runs backwards" if steps[row] < 0 else "stands still while the position moves"
        raise InputError(
            f"{table.place(row + 1)}: time {cause}, from {given[row]:.12g} to {given[row + 1]:.12g}"
        )
    hint = "; times are in seconds unless labelled, as in t [ms] or t [ns]"
    check_size(table.source, given[-1] - given[0], hint=hint)
    # The 5 cm allow for rounded positions over very short steps.
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if (fast := distances > SPEED_LIMIT * steps + 0.05).any():
        row = int(np.argmax(fast))
        raise InputError(
            f"{table.place(row + 1)}: the position jumps at {distances[row] / steps[row]:.4g} m/s;"
            " units are metres and seconds unless labelled, as in x [mm]"
        )
    return np.asarray(given - given[0])


def _headings(table: Table, times: Array, config: Config, notices: list[str]) -> Array:
    """Unwrapped headings [rad]. A NaN, which only a waypoint file leaves, is filled in."""
    if (given := table.columns.get("heading")) is not None:
        known = np.isfinite(given)
        if not table.heading_unit:
            notices += _check_radians(table, np.nan_to_num(given), times)
        return filled(times, given, known)
    if (attitudes := table.group(QUATERNION)) is not None:
        lengths = np.linalg.norm(attitudes, axis=1)
        if not lengths.any():
            notices.append(f"{table.source}: the quaternions are all zero, and are ignored")
        elif (wrong := np.abs(lengths - 1) > 0.05).any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"{table.place(row)}: the quaternion's length is {lengths[row]:.3g}. It gives only"
                " the heading, so --heading fixed or --heading path does without it"
            )
        else:
            return filled(times, *twist(attitudes / lengths[:, None]))
    return np.full(len(times), math.radians(config.trajectory.heading_deg))


def _check_radians(table: Table, headings: Array, times: Array) -> list[str]:
    """Past a full turn, only a heading that turns steadily may be in radians: it gets a notice."""
    beyond = np.abs(headings) > 1.01 * TURN
    steps = np.abs(np.diff(headings))
    steady = steps.max() <= math.pi and np.median(steps / np.diff(times)) <= 2 * TURN
    if beyond[0] or (beyond.any() and not steady):
        row = int(np.argmax(beyond))
        raise InputError(
            f"{table.place(row)}: a heading of {headings[row]:g} looks like degrees; call it"
            " heading_deg, or heading_rad if it is not"
        )
    if not beyond.any():
        return []
    return [
        f"{table.source}: the heading is read as radians, and turns {np.ptp(headings) / TURN:.1f}"
        " times round; call it heading_deg if it is in degrees"
    ]
