"""Waypoint files in YAML."""

import math
from pathlib import Path

import numpy as np

from agile_control.config.text import quoted, suggestion
from agile_control.config.yaml_reader import Node, read_yaml, scalar
from agile_control.errors import InputError
from agile_control.reference.formats.columns import DERIVATIVES, recognise
from agile_control.reference.formats.table import Table

_POSITION_KEYS = ("position", "pos", "p", "xyz")
_POINT_KEYS = ("position", "x", "y", "z", "time", "heading", "heading_deg")
# Lists beside `waypoints:`, and the key of a waypoint that each stands for.
_LISTS = {
    "times": "time",
    "timestamps": "time",
    "headings": "heading",
    "headings_deg": "heading_deg",
}
_DESCRIPTIONS = ("name", "title", "description", "comment", "id")  # never change the motion
_EXAMPLE = "[x, y, z], or {position: [x, y, z], heading_deg: 90, time: 2.5}"


def read_waypoints(path: Path) -> Table:
    """A list of waypoints, alone or under `waypoints:`. Headings that are left out are NaN."""
    root = read_yaml(path)
    beside = dict(root.value) if isinstance(root.value, dict) else {}
    if beside and "waypoints" not in beside:
        name = next(iter(beside))
        if "gates" in beside:
            raise InputError(f"{path}: this is a track; `agile-control plan` makes its trajectory")
        hint = suggestion(name, ["waypoints"]) or f"; list them under that key, each {_EXAMPLE}"
        raise InputError(
            f"{path}, line {beside[name].line}: there is {quoted(name)}, but no `waypoints:`{hint}"
        )
    root = beside.pop("waypoints", root)
    lists = {}
    for name, node in beside.items():
        if name in _LISTS:
            lists[name] = node
        elif name not in _DESCRIPTIONS:
            hint = suggestion(name, _LISTS) or (
                "; remove it. A trajectory has `waypoints:`, and may have `times:` and `headings:`"
            )
            raise InputError(f"{path}, line {node.line}: unknown key {quoted(name)}{hint}")
    if not isinstance(root.value, list) or not root.value:
        raise InputError(f"{path}, line {root.line}: expected a list of waypoints, each {_EXAMPLE}")
    for name, node in lists.items():
        if not isinstance(node.value, list) or len(node.value) != len(root.value):
            raise InputError(
                f"{path}, line {node.line}: {name} must list one number for each of the"
                f" {len(root.value)} waypoints"
            )
    points = [
        _point(node, [(_LISTS[name], column.value[row]) for name, column in lists.items()], path)
        for row, node in enumerate(root.value)
    ]
    timed = ["t" in point for point in points]
    if any(timed) and not all(timed):
        line = root.value[timed.index(False)].line
        raise InputError(f"{path}, line {line}: no time; give one to every waypoint, or to none")
    names = {name for point in points for name in point}
    columns = {name: np.array([point.get(name, math.nan) for point in points]) for name in names}
    return Table(str(path), columns, np.array([node.line for node in root.value]))


def _point(node: Node, listed: list[tuple[str, Node]], path: Path) -> dict[str, float]:
    point: dict[str, float] = {}
    entries = node.value if isinstance(node.value, dict) else {"position": node}
    for key, entry in (*entries.items(), *listed):
        place, column = f"{path}, line {entry.line}", recognise(key)
        if key in _DESCRIPTIONS:
            continue
        if key in _POSITION_KEYS and isinstance(entry.value, dict):
            values = _point(entry, [], path)
        elif key in _POSITION_KEYS:
            if not isinstance(entry.value, list) or len(entry.value) != 3:
                raise InputError(f"{place}: a waypoint is {_EXAMPLE}, with decimal points")
            numbers = [_number(item, key, path) for item in entry.value]
            values = dict(zip(DERIVATIVES[0], numbers, strict=True))
        elif column and column.name in ("t", "heading", *DERIVATIVES[0]):
            number = _number(entry, key, path)
            if column.name == "heading" and not column.unit and abs(number) > 2.02 * math.pi:
                raise InputError(f"{place}: {number:g} looks like degrees; call it heading_deg")
            values = {column.name: number * column.scale}
        else:
            hint = suggestion(key, _POINT_KEYS) or f"; a waypoint is {_EXAMPLE}"
            raise InputError(f"{place}: unknown key {quoted(key)}{hint}")
        if not all(map(math.isfinite, values.values())) or values.keys() & point.keys():
            raise InputError(f"{place}: {key} has an unknown unit, or is given twice")
        point |= values
    if missing := [name[-1] for name in DERIVATIVES[0] if name not in point]:
        raise InputError(f"{path}, line {node.line}: no {missing[0]}; a waypoint is {_EXAMPLE}")
    return point


def _number(node: Node, key: str, path: Path) -> float:
    value = scalar(node.value.strip()) if isinstance(node.value, str) else node.value
    if value is None:
        raise InputError(f"{path}, line {node.line}: {key} has no value")
    if type(value) not in (int, float) or not abs(value) < 1e30:
        raise InputError(
            f"{path}, line {node.line}: {key} holds {quoted(node.plain())}, which is not a finite"
            " number"
        )
    return float(value)
