"""The schema as a flat list of keys, for ROS parameters, messages and the reference page."""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel

_BOUNDS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}
_TYPE_NAMES = {float: "number", int: "integer", bool: "true or false", str: "text"}


class Key(NamedTuple):
    """One configuration key."""

    name: str  # dotted
    default: Any
    unit: str
    description: str
    bounds: Mapping[str, float]  # by gt, ge, lt and le
    choices: tuple[str, ...]  # if it takes one of some words
    allowed: str  # the type and bounds in words

    def value(self, config: BaseModel) -> Any:
        """What this key is set to in `config`."""
        return attrgetter(self.name)(config)


def walk(section: BaseModel, prefix: str = "") -> Iterator[Key]:
    """The keys of a section and those below it, with its values as their defaults."""
    for name, field in type(section).model_fields.items():
        value, kind, extra = getattr(section, name), field.annotation, field.json_schema_extra
        if isinstance(value, BaseModel):
            yield from walk(value, f"{prefix}{name}.")
        elif not isinstance(value, dict):  # `plant` repeats the keys of `vehicle`
            unit = str(extra["unit"]) if isinstance(extra, dict) else ""
            bounds, choices = _bounds(field), get_args(kind) if get_origin(kind) is Literal else ()
            allowed = _describe(kind, bounds)
            yield Key(prefix + name, value, unit, field.description or "", bounds, choices, allowed)


def _bounds(field: Any) -> dict[str, float]:
    rules = field.metadata
    return {kind: getattr(rule, kind) for rule in rules for kind in _BOUNDS if hasattr(rule, kind)}


def _describe(kind: Any, bounds: Mapping[str, float] | None = None) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if bounds:
        return _describe(kind) + ",".join(f" {_BOUNDS[at]} {bounds[at]:.10g}" for at in bounds)
    if origin is Annotated:
        return _describe(arguments[0], _bounds(arguments[1]))
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, arguments))
    if origin is tuple:
        length = "" if Ellipsis in arguments else f" of {len(arguments)}"
        return f"list{length}, each {_describe(arguments[0])}"
    return "null" if kind is type(None) else _TYPE_NAMES.get(kind, "value")
