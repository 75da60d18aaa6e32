"""The schema as a flat list of keys, for ROS parameters, messages and the reference page."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

_BOUNDS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}
_TYPE_NAMES = {float: "number", int: "integer", bool: "true or false", str: "text"}


@dataclass(frozen=True)
class Key:
    """One configuration key. `name` is dotted; `bounds` maps gt, ge, lt and le to numbers."""

    name: str
    annotation: Any
    default: Any
    unit: str
    description: str
    bounds: Mapping[str, float]

    def value(self, config: BaseModel) -> Any:
        """What this key is set to in `config`."""
        return reduce(getattr, self.name.split("."), config)

    @cached_property
    def allowed(self) -> str:
        """The type and bounds in words."""
        return _describe(self.annotation) + _describe_bounds(self.bounds)


def walk(section: BaseModel, prefix: str = "") -> Iterator[Key]:
    """The keys of a section and those below it, with its values as their defaults."""
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            yield from walk(value, f"{prefix}{name}.")
        else:
            extra = field.json_schema_extra
            unit = str(extra["unit"]) if isinstance(extra, dict) else ""
            description = field.description or ""
            bounds = _bounds(field.metadata)
            yield Key(prefix + name, field.annotation, value, unit, description, bounds)


def _bounds(metadata: list[Any]) -> dict[str, float]:
    return {
        kind: getattr(item, kind) for item in metadata for kind in _BOUNDS if hasattr(item, kind)
    }


def _describe_bounds(bounds: Mapping[str, float]) -> str:
    return ",".join(f" {_BOUNDS[kind]} {limit:.10g}" for kind, limit in bounds.items())


def _describe(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        bounds = _bounds(getattr(arguments[1], "metadata", []))
        return _describe(arguments[0]) + _describe_bounds(bounds)
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, arguments))
    if origin is tuple and Ellipsis not in arguments:
        return f"list of {len(arguments)}, each {_describe(arguments[0])}"
    if origin in (tuple, list):
        return f"list, each {_describe(arguments[0])}"
    if origin is dict:
        return "group of keys"
    return "null" if annotation is type(None) else _TYPE_NAMES.get(annotation, "value")
