"""Our messages as the CDR bytes that ROS 2 sends, with no ROS message object in between.

As `dataclasses` does for `__init__`, this writes the source of one straight-line function for each
message type: a loop over the fields would cost several times as much on every tick.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import Field, fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.messages.definitions import ros_type

Message = TypeVar("Message")

HEADER = b"\x00\x01\x00\x00"  # plain little-endian CDR; alignment counts from its end
_CODES = {"bool": "?", "int64": "q", "float64": "d", "string": "I", "uint8[]": "I"}
_SIZED = ("string", "uint8[]")


def encode(message: Any) -> bytes:
    """The message as CDR."""
    message_type: type = type(message)
    return encoder(message_type)(message)


def decode_into(data: bytes, message: Message) -> Message:
    """Fill a message from CDR. Its arrays are written in place, so kernels stay bound to them."""
    message_type: type = type(message)
    decoder(message_type)(data, message)
    return message


@cache
def encoder(message_type: type) -> Callable[[Any], bytes]:
    """`encode` for one type, for a hot loop to keep."""
    names: dict[str, Any] = {"HEADER": HEADER}
    lines = ["data = HEADER"]
    for index, run in enumerate(_runs(message_type)):
        layout = _add_layouts(names, index, run, "len(data)")
        values = [f"message.{f.name}{'.tobytes()' if _is_array(f) else ''}" for f in run]
        if ros_type(run[-1]) in _SIZED:
            as_bytes = ".encode(errors='replace') + b'\\0'" if ros_type(run[-1]) == "string" else ""
            lines.append(f"tail = {values.pop()}{as_bytes}")
            lines.append(f"data += {layout}.pack({', '.join([*values, 'len(tail)'])}) + tail")
        else:
            lines.append(f"data += {layout}.pack({', '.join(values)})")
    return _compile("message", [*lines, "return data"], names)


@cache
def decoder(message_type: type) -> Callable[[bytes, Any], None]:
    """`decode_into` for one type, for a hot loop to keep."""
    names: dict[str, Any] = {}
    lines = [f"at = {len(HEADER)}"]
    for index, run in enumerate(_runs(message_type)):
        lines.append(f"layout = {_add_layouts(names, index, run, 'at')}")
        targets, copies = [], []
        for field in run:
            target, kind = f"message.{field.name}", ros_type(field)
            if _is_array(field):
                names[f"copy_{_code(field)}"] = struct.Struct(_code(field)).pack_into
                copies.append(f"copy_{_code(field)}({target}, 0, new_{field.name})")
                target = f"new_{field.name}"
            elif kind in _SIZED:
                value = "data[at - size : at - 1].decode(errors='replace')"
                copies.append("at += layout.size + size")
                copies.append(f"{target} = {value if kind == 'string' else 'data[at - size : at]'}")
                target = "size"
            targets.append(target)
        lines += [f"{', '.join(targets)}, = layout.unpack_from(data, at)", *copies]
    return _compile("data, message", lines, names)


def leading_fields(message_type: type, messages: Sequence[bytes], last: str) -> NDArray[np.void]:
    """The fields up to `last` of many messages, as one array. No string may come before it."""
    layout = _leading_layout(message_type, last)
    return np.array(messages, f"S{layout.itemsize}").view(layout)


@cache
def _leading_layout(message_type: type, last: str) -> np.dtype[np.void]:
    run = next(_runs(message_type))
    names = [field.name for field in run]
    formats, offsets = [], []
    for count, field in enumerate(run[: names.index(last) + 1], 1):
        formats.append(
            f"<({field.metadata['length']},)d" if _is_array(field) else f"<{_code(field)}"
        )
        end = len(HEADER) + _layout(run[:count], len(HEADER)).size
        offsets.append(end - struct.calcsize(f"<{_code(field)}"))
    return np.dtype({"names": names[: len(formats)], "formats": formats, "offsets": offsets})


def _runs(message_type: type) -> Iterator[list[Field[Any]]]:
    """The fields, split after each one whose size varies."""
    run = []
    for field in fields(message_type):
        run.append(field)
        if ros_type(field) in _SIZED:
            yield run
            run = []
    if run:
        yield run


def _add_layouts(names: dict[str, Any], index: int, run: list[Field[Any]], offset: str) -> str:
    """Define the layouts of a run, and return the expression that picks the one for an offset."""
    if index == 0:
        names["first"] = _layout(run, len(HEADER))
        return "first"
    names[f"layouts_{index}"] = [_layout(run, start) for start in range(8)]
    return f"layouts_{index}[{offset} % 8]"


def _layout(run: list[Field[Any]], start: int) -> struct.Struct:
    layout = "<"
    for field in run:
        alignment = 8 if _is_array(field) else struct.calcsize(f"<{_code(field)}")
        padding = (len(HEADER) - start - struct.calcsize(layout)) % alignment
        layout += "x" * padding + _code(field)
    return struct.Struct(layout)


def _is_array(field: Field[Any]) -> bool:
    return "length" in field.metadata


def _code(field: Field[Any]) -> str:
    return f"{8 * field.metadata['length']}s" if _is_array(field) else _CODES[ros_type(field)]


def _compile(arguments: str, lines: list[str], names: dict[str, Any]) -> Callable[..., Any]:
    exec("\n    ".join([f"def function({arguments}):", *lines]), names)
    function: Callable[..., Any] = names["function"]
    return function
