"""The ROS definition of each of our messages, read from its dataclass."""

import inspect
from dataclasses import Field, fields
from typing import Any

_ROS_TYPES = {bool: "bool", int: "int64", float: "float64", str: "string", bytes: "uint8[]"}


def ros_type(field: Field[Any]) -> str:
    """The type of a field as a .msg file spells it."""
    if "length" in field.metadata:
        return f"float64[{field.metadata['length']}]"
    return next(name for kind, name in _ROS_TYPES.items() if isinstance(field.default, kind))


def definition(message_type: type) -> str:
    """The text of the .msg file. An enumeration in `CONSTANTS` gives named constants."""
    lines = [f"# {line}".rstrip() for line in (inspect.getdoc(message_type) or "").splitlines()]
    lines += [
        "# Written by `python -m agile_control.core.messages`: edit the dataclass.",
        "",
    ]
    if constants := getattr(message_type, "CONSTANTS", None):
        lines += [*(f"int64 {constant.name}={constant.value}" for constant in constants), ""]
    for field in fields(message_type):
        lines.append(f"{ros_type(field)} {field.name}  # {field.metadata['doc']}")
    return "\n".join(lines) + "\n"
