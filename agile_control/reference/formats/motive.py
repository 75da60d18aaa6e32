"""The rigid bodies in a CSV export of OptiTrack's Motive."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from agile_control.errors import InputError
from agile_control.reference.formats.columns import DERIVATIVES, QUATERNION, Vocabulary, spelled
from agile_control.reference.formats.table import Header, Table, read_table, split_row

_METRES = {"meters": 1.0, "centimeters": 0.01, "millimeters": 0.001}
_FIELDS = {("position", name[-1]): name for name in DERIVATIVES[0]}
_FIELDS |= {("rotation", name[-1]): name for name in QUATERNION}
_FIRST_ROW = re.compile(r'\W*Format\sVersion[\s"]*?([,;\t])', re.IGNORECASE)
_NO_BODY = "it tracks no rigid body. Export it from Motive with Rigid Bodies switched on"
_UNDER_FLOOR = -0.1  # m; further than a floor's calibration is ever off
_PARKED = 0.1  # m; a body that moves less is not the vehicle


def read_bodies(path: Path, head: list[str]) -> tuple[dict[str, Table], list[str]] | None:
    """Each body's tracked frames by its name, in metres with z up, and notices of what was assumed.

    None if the file that starts with `head` is no such export.
    """
    if not (first := next(filter(None, map(_FIRST_ROW.match, head)), None)):
        return None
    delimiter = first[1]
    rows = [[" ".join(cell.split()) for cell in split_row(line, delimiter)] for line in head]
    settings = rows[head.index(first.string)]
    header, places = _header(path, rows, delimiter)
    unit = dict(zip(settings, settings[1:], strict=False)).get("Length Units", "Meters")
    if unit.lower() not in _METRES:
        raise InputError(f"{path}: export it with its length units as meters or millimeters")
    labels = [label for label in header.labels if label != "-"]
    vocabulary = Vocabulary(spelled((one, [one], {}) for one in labels), bool, labels[1:])
    table, bodies, notices = read_table(path, header, vocabulary), {}, []
    for name, fields in places.items():
        if not set(QUATERNION) <= fields.keys():  # the file gives no convention for Euler angles
            notices.append(f"{path}: {name} has no quaternions, so its attitude is left out")
            fields = {field: at for field, at in fields.items() if field not in QUATERNION}
        columns = {field: table.columns[f"c{at}"] for field, at in fields.items()}
        tracked = np.isfinite([*columns.values()]).all(axis=0)
        if tracked.any() and set(DERIVATIVES[0]) <= fields.keys():
            columns |= {field: columns[field] * _METRES[unit.lower()] for field in DERIVATIVES[0]}
            body = replace(table, columns=columns | {"t": table.columns["t"]}, ignored=())
            bodies[name] = body.rows(np.flatnonzero(tracked))
    if not bodies:
        raise InputError(f"{path}: {_NO_BODY}")
    # The export does not say which axis is up. That is y unless it was changed.
    lowest_y, lowest_z = (
        min(np.quantile(body.columns[axis], 0.02) for body in bodies.values())
        for axis in ("p_y", "p_z")
    )
    is_y_up = not lowest_y < _UNDER_FLOOR <= lowest_z
    notices.append(f"{path}: {'y' if is_y_up else 'z'} is taken to be up in this Motive export")
    for columns in (body.columns for body in bodies.values() if is_y_up):
        for y, z in (("p_y", "p_z"), ("q_y", "q_z")):
            if y in columns:
                columns[y], columns[z] = -columns[z], columns[y]
    return bodies, notices


def moving_body(path: Path, bodies: dict[str, Table]) -> Table:
    """The only one, or the only one that moves."""
    moving = [name for name in bodies if np.ptp(bodies[name].positions(), axis=0).max() > _PARKED]
    moving = moving if len(bodies) > 1 else [*bodies]
    if len(moving) != 1:
        raise InputError(
            f"{path}: {len(moving)} of its rigid bodies move ({', '.join(moving or bodies)})."
            " Export the one to follow alone"
        )
    return bodies[moving[0]]


def _header(
    path: Path, rows: list[list[str]], delimiter: str
) -> tuple[Header, dict[str, dict[str, int]]]:
    """With column N called cN if it is to be read, and each body's N for each of its fields."""
    filled = [(number, row) for number, row in enumerate(rows, 1) if any(row)]
    words = [[cell.lower() for cell in row] for _, row in filled]
    first = next((at for at, row in enumerate(words) if "rigid body" in row), len(words))
    last = next((at for at, row in enumerate(words) if row[0] == "frame"), 0)
    if last < first + 3:
        raise InputError(f"{path}: {_NO_BODY}, and keep its rows of headings as they are")
    kinds, names, quantities, axes = (filled[at][1] for at in (first, first + 1, last - 1, last))
    labels = ["-", "t", *"-" * (max(len(kinds), len(axes)) - 2)]
    places: dict[str, dict[str, int]] = defaultdict(dict)
    for at, (kind, name, *what) in enumerate(zip(kinds, names, quantities, axes, strict=False)):
        field = _FIELDS.get((what[0].lower(), what[1].lower()))
        if field and kind.lower() == "rigid body":
            labels[at], places[name][field] = f"c{at}", at
    return Header(labels, delimiter, filled[last][0]), places
