"""Waypoint files in YAML."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from agile_control.config.text import quoted, suggestion
from agile_control.config.yaml_reader import Node, read_yaml, scalar
from agile_control.errors import InputError
from agile_control.reference.formats.columns import DERIVATIVES, recognise
from agile_control.reference.formats.table import Table

_POSITION_KEYS = ("position", "pos", "p", "xyz")
_POINT_KEYS = ("position", "x", "y", "z", "time", "heading", "heading_deg")
_LISTS = ("times", "timestamps", "headings", "headings_deg")  # each is a waypoint's key, plural
_DESCRIPTIONS = ("name", "title", "description", "comment", "id")  # never change the motion
_EXAMPLE = "[x, y, z], or {position: [x, y, z], heading_deg: 90, time: 2.5}"


def read_waypoints(path: Path) -> Table:
    """A list of waypoints, alone or under `waypoints:`. Headings that are left out are NaN."""
    root = read_yaml(path)
    beside = dict(root.value) if isinstance(root.value, dict) else {}
    if "gates" in beside:
        raise InputError(f"{path}: this is a track; `agile-control plan` makes its trajectory")
    root, lists = beside.pop("waypoints", root), {}
    for name, node in beside.items():
        if name in _LISTS:
            lists[name] = node
        elif name not in _DESCRIPTIONS:
            hint = f"; list the points under `waypoints:`, each {_EXAMPLE}"
            hint = suggestion(name, ["waypoints", *_LISTS]) or hint
            raise node.error(f"unknown key {quoted(name)}{hint}")
    if not isinstance(nodes := root.value, list) or not nodes:
        raise root.error(f"expected `waypoints:` with a list of them, each {_EXAMPLE}")
    for name, node in lists.items():
        if not isinstance(node.value, list) or len(node.value) != len(nodes):
            raise node.error(f"{name} must list one number for each of the {len(nodes)} waypoints")
    points = [
        _point(node, {"".join(name.rsplit("s", 1)): lists[name].value[row] for name in lists})
        for row, node in enumerate(nodes)
    ]
    names = {name for point in points for name in point}
    for node, point in zip(nodes, points, strict=True):
        if "t" in names and "t" not in point:
            raise node.error("no time; give one to every waypoint, or to none")
    columns = {name: np.array([point.get(name, math.nan) for point in points]) for name in names}
    return Table(str(path), columns, np.array([node.line for node in nodes]))


def _point(node: Node, listed: dict[str, Node]) -> dict[str, float]:
    point: dict[str, float] = {}
    for key, entry in (*_entries("position", node), *listed.items()):
        column = recognise(key)
        if not column or column.name not in ("t", "heading", *DERIVATIVES[0]):
            hint = suggestion(key, _POINT_KEYS) or f"; a waypoint is {_EXAMPLE}"
            raise entry.error(f"unknown key {quoted(key)}{hint}")
        if math.isnan(column.scale) or column.name in point:
            raise entry.error(f"{key} has an unknown unit, or is given twice")
        value = scalar(entry.value.strip()) if isinstance(entry.value, str) else entry.value
        if value is None:
            raise entry.error(f"{key} has no value")
        if type(value) not in (int, float) or not abs(value) < 1e30:
            raise entry.error(f"{key} holds {quoted(entry.plain())}, which is not a finite number")
        if column.name == "heading" and not column.unit and abs(value) > 2.02 * math.pi:
            raise entry.error(f"{value:g} looks like degrees; call it heading_deg")
        point[column.name] = value * column.scale
    if missing := [name[-1] for name in DERIVATIVES[0] if name not in point]:
        raise node.error(f"no {missing[0]}; a waypoint is {_EXAMPLE}")
    return point


def _entries(key: str, node: Node) -> Iterator[tuple[str, Node]]:
    """Each key that should hold one number, with a position's opened up."""
    if key not in _POSITION_KEYS:
        yield key, node
    elif isinstance(node.value, dict):
        for name in (name for name in node.value if name not in _DESCRIPTIONS):
            yield from _entries(name, node.value[name])
    elif isinstance(node.value, list) and len(node.value) == 3:
        yield from zip("xyz", node.value, strict=True)
    else:
        raise node.error(f"a waypoint is {_EXAMPLE}, with decimal points")
