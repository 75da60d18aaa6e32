"""Waypoint files in YAML."""

import math
from pathlib import Path

import numpy as np

from agile_control.config.text import quoted, suggestion
from agile_control.config.yaml_reader import Node, read_yaml, scalar
from agile_control.errors import InputError
from agile_control.reference.columns import DERIVATIVES, recognise
from agile_control.reference.table import Table

_POSITION_KEYS = ("position", "pos", "p", "xyz")
_POINT_KEYS = ("position", "x", "y", "z", "time", "heading", "heading_deg")
_EXAMPLE = "[x, y, z], or {position: [x, y, z], heading_deg: 90, time: 2.5}"


def read_waypoints(path: Path) -> Table:
    """A list of waypoints, alone or under `waypoints:`. Headings that are left out are NaN."""
    root = read_yaml(path)
    if isinstance(root.value, dict):
        for name, node in root.value.items():
            if name != "waypoints":
                hint = suggestion(name, ["waypoints"]) or "; a trajectory has only `waypoints:`"
                raise InputError(f"{path}, line {node.line}: unknown key {quoted(name)}{hint}")
        root = root.value.get("waypoints", root)
    if not isinstance(root.value, list) or not root.value:
        raise InputError(f"{path}, line {root.line}: expected a list of waypoints, each {_EXAMPLE}")
    points = [_point(node, path) for node in root.value]
    timed = ["t" in point for point in points]
    if any(timed) and not all(timed):
        line = root.value[timed.index(False)].line
        raise InputError(f"{path}, line {line}: no time; give one to every waypoint, or to none")
    names = {name for point in points for name in point}
    columns = {name: np.array([point.get(name, math.nan) for point in points]) for name in names}
    return Table(str(path), columns, np.array([node.line for node in root.value]))


def _point(node: Node, path: Path) -> dict[str, float]:
    point: dict[str, float] = {}
    entries = node.value if isinstance(node.value, dict) else {"position": node}
    for key, entry in entries.items():
        place, column = f"{path}, line {entry.line}", recognise(key)
        if key in _POSITION_KEYS:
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
    if type(value) not in (int, float) or not abs(value) < 1e30:
        raise InputError(
            f"{path}, line {node.line}: {key} holds {quoted(node.plain())}, which is not a finite"
            " number"
        )
    return float(value)
