"""From what the user typed to a trajectory, with the options of `config.trajectory` applied."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from agile_control.config.schema import Config
from agile_control.config.text import quoted, suggestion
from agile_control.errors import InputError
from agile_control.reference.builtin.ellipse import parse_ellipse
from agile_control.reference.builtin.excitation import excitation
from agile_control.reference.builtin.tracks import IDENTIFY, track, track_name
from agile_control.reference.formats.columns import PLANNED, QUATERNION, RACE, TRAJECTORY
from agile_control.reference.formats.crazyswarm import from_polynomials
from agile_control.reference.formats.motive import moving_body, read_bodies
from agile_control.reference.formats.points import DISTANCE_LIMIT, TOO_FAR, from_table, with_laps
from agile_control.reference.formats.table import find_header, head_of, read_table
from agile_control.reference.formats.waypoint_yaml import read_waypoints
from agile_control.reference.heading import along_path
from agile_control.reference.laps import repeated
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.planned import with_track
from agile_control.reference.trajectory import Trajectory, check_size
from agile_control.reference.yawing import yaw_notices

_FLOOR_TOLERANCE = 0.005  # m; smoothing may take a path that starts on the floor just under it
_LOW = 0.1  # m
_TOUCHING = 0.02  # m
_SLIDING = 0.5  # m/s; faster than this, touching the floor tips the vehicle over
_BUILT_IN = {"ellipse": parse_ellipse, "track": track}
_YAML_LINE = re.compile(r"\s*(-\s+[-\[{\w]|[\[{]|[^#]*:\s*[\[{])")


def load_trajectory(
    spec: str | os.PathLike[str],
    config: Config | None = None,
    *,
    duration: float | None = None,
    ground: bool = True,
) -> Trajectory:
    """A file, `ellipse:plane=horizontal,v=15,a=30,n=1` or `track:NAME`.

    `duration` [s] cuts a file short, and sets how long a built-in trajectory lasts. With
    `ground`, a built-in one is raised to clear the floor, and a file that dips below it is
    refused. Bad input raises `InputError`; what was assumed is in the result's `notices`.
    """
    config, text = config or Config(), os.fspath(spec)
    options = config.trajectory
    if duration is not None:
        if not duration >= 1e-3:
            raise InputError(f"the duration must be at least a millisecond, not {duration:g} s")
        check_size("the duration", duration)
    kind, colon, rest = text.strip().partition(":")
    kind = kind.lower() if colon and not os.path.exists(text) else "file"
    own_duration, laps = duration and duration / options.time_scale, 1
    if kind == "track" and track_name(rest) == IDENTIFY:  # its heading is to excite, not to be kept
        return with_options(excitation(config), config, options.laps, duration, ground)
    if kind in _BUILT_IN:
        trajectory = _BUILT_IN[kind](rest, own_duration, options.laps)
        if ground and (lift := options.clearance - trajectory.bounds()[0][2]) > 0:
            trajectory = trajectory.shifted([0, 0, lift])
    else:
        trajectory, laps = _from_file(text, config)
    trajectory = with_options(trajectory, config, laps, duration, ground)
    return trajectory.noting(*yaw_notices(trajectory, config))


def check_floor(trajectory: Trajectory, config: Config) -> None:
    """Refuse a trajectory that dips below z = 0 or runs along it, naming the options that lift it.

    It may start or end on the floor.
    """
    (_, _, lowest), (_, _, highest) = trajectory.bounds()
    if lowest > _TOUCHING:
        return
    times = trajectory.times(0.01)
    position, velocity = trajectory.path.derivatives(times, 2).transpose(1, 2, 0)
    sliding = (position[2] < _TOUCHING) & (np.hypot(velocity[0], velocity[1]) > _SLIDING)
    if lowest < -_FLOOR_TOLERANCE:
        cause = f"dips {-lowest:.2f} m below the floor at t = {times[position[2].argmin()]:.2f} s"
    elif sliding.any():
        cause = f"runs along the floor at t = {times[sliding.argmax()]:.2f} s"
    else:
        return
    x, y, z = config.trajectory.offset
    lift = math.ceil(10 * round(z - lowest + 0.5, 3)) / 10
    advice = f"Lift it with --offset={x:g},{y:g},{lift:g} (the key trajectory.offset)"
    if not config.trajectory.relative:
        advice += ", or start at the hover point with --relative"
    if highest < _TOUCHING and lowest < -_LOW:
        advice += ". If its z points down, negate y and z instead: here z is up"
    raise InputError(f"{trajectory.name}: it {cause}. {advice}")


def _from_file(text: str, config: Config) -> tuple[Trajectory, int]:
    """The trajectory, and how often it is still to be flown."""
    path, laps = Path(os.path.expanduser(text)), config.trajectory.laps
    if not os.path.exists(path) and (":" in text or not path.suffix):
        hint = suggestion(text.partition(":")[0], ["ellipse:", "track:"])
        raise InputError(f"{quoted(text)} is not a file, ellipse:v=10,a=20 or track:NAME{hint}")
    head = head_of(path)
    if export := read_bodies(path, head):
        return from_table(moving_body(path, export[0]), config).noting(*export[1]), laps
    header = find_header(head)
    if (header is None or header.commented) and any(map(_YAML_LINE.match, head)):
        table, laps = with_laps(read_waypoints(path), laps)
        return from_table(table, config), laps
    if header is None:
        line = next((number for number, line in enumerate(head, 1) if line.strip()), 0)
        if not line:
            raise InputError(f"{path}: the file is empty")
        raise InputError(
            f"{path}, line {line}: no header names the columns. Add one such as t,p_x,p_y,p_z"
            f" above the numbers; the file starts with {quoted(head[line - 1].strip())}"
        )
    attitude_matters = config.trajectory.heading == "file"
    vocabulary = RACE if {*PLANNED} <= {*header.labels} else TRAJECTORY
    table = read_table(path, header, vocabulary.without(() if attitude_matters else QUATERNION))
    if not {"duration", "x^0"} <= table.columns.keys():
        if header.assumed:
            table.note(f"with no header, the columns are taken as {', '.join(header.labels)}")
        table, laps = with_laps(table, laps)
        return with_track(from_table(table, config), path), laps
    trajectory, options = from_polynomials(table), config.trajectory
    if options.relative or trajectory.sample(0.0)[0, 2] + options.offset[2] > _LOW:
        return trajectory, laps
    notice = "this Crazyswarm file starts on the floor, so it is flown from the hover point"
    return replace(trajectory, relative=True).noting(f"{path}: {notice}"), laps


def with_options(
    trajectory: Trajectory, config: Config, laps: int, duration: float | None, ground: bool
) -> Trajectory:
    """Timed, turned and placed as `config.trajectory` says, and checked."""
    options = config.trajectory
    if options.time_scale != 1:
        trajectory = trajectory.slowed(options.time_scale)
    if options.heading != "file":
        fixed = Piecewise.constant(math.radians(options.heading_deg), trajectory.duration)
        heading = fixed if options.heading == "fixed" else along_path(trajectory)
        # A plan's own attitudes would overrule it.
        trajectory = replace(trajectory, heading=heading, heading_is_nose=False, states=None)

    relative = options.relative or trajectory.relative
    origin = trajectory.path.coefficients[0, 0] if relative else (0.0, 0.0, 0.0)
    if relative or any(options.offset):
        moved = trajectory.shifted([to - at for to, at in zip(options.offset, origin, strict=True)])
        trajectory = replace(moved, relative=relative)
    if laps > 1:
        floor = -config.safety.takeoff_height if relative else 0.0
        trajectory = repeated(trajectory, laps, config, floor if ground else -math.inf)
    if duration is not None and duration < trajectory.duration - 1e-9:
        trajectory = trajectory.between(0, duration)
    elif duration is not None and duration > trajectory.duration + 1e-3:
        notice = f"it ends after {trajectory.duration:.2f} s; --laps repeats it"
        trajectory = trajectory.noting(f"{trajectory.name}: {notice}")
    check_size(trajectory.name, trajectory.duration)
    if not np.abs(trajectory.bounds()).max() <= DISTANCE_LIMIT:
        raise InputError(f"{trajectory.name}: it goes {TOO_FAR}")
    if ground and not relative and (lowest := trajectory.bounds()[0][2]) < _LOW:
        check_floor(trajectory, config)
        notice = f"it comes within {max(lowest, 0):.2f} m of the floor"
        return trajectory.noting(f"{trajectory.name}: {notice}; --offset or --relative lifts it")
    return trajectory
