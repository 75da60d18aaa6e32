"""Our messages as the CDR bytes that ROS 2 sends, with no ROS message object in between.

The work is done by codegen/codec.c, on a table of each type's fields.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.core.codegen.native import native_function, slot_of
from agile_control.core.messages.definitions import ros_type

Message = TypeVar("Message")

HEADER = b"\x00\x01\x00\x00"  # plain little-endian CDR; alignment counts from its end
# In the order of codec.c's kinds: the NumPy type of each, or of the length that it begins with.
_KINDS = {
    "bool": "?",
    "int64": "<i8",
    "float64": "<f8",
    "vector": "<f8",
    "string": "<u4",
    "uint8[]": "<u4",
}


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
    return _codec("encode", message_type)


@cache
def decoder(message_type: type) -> Callable[[bytes, Any], None]:
    """`decode_into` for one type, for a hot loop to keep. Too few bytes raise `struct.error`."""
    return _codec("decode", message_type)


def leading_fields(message_type: type, messages: Sequence[bytes], last: str) -> NDArray[np.void]:
    """The fields up to `last` of many messages, as one array. No string may come before it."""
    layout = _leading_layout(message_type, last)
    return np.array(messages, f"S{layout.itemsize}").view(layout)


@cache
def _leading_layout(message_type: type, last: str) -> np.dtype[np.void]:
    declared = fields(message_type)[
        : [field.name for field in fields(message_type)].index(last) + 1
    ]
    body = np.dtype([(field.name, _dtype(field)) for field in declared], align=True)
    assert body.names and body.fields
    formats, offsets = zip(*(body.fields[name][:2] for name in body.names), strict=True)
    offsets = tuple(len(HEADER) + offset for offset in offsets)
    return np.dtype({"names": body.names, "formats": formats, "offsets": offsets})


def _codec(direction: str, message_type: type) -> Callable[..., Any]:
    declared = fields(message_type)
    names = [sys.intern(field.name) for field in declared]
    words = [id(message_type), len(declared)]
    for field, name in zip(declared, names, strict=True):
        kind = list(_KINDS).index(_kind(field))
        words += kind, _dtype(field).itemsize, slot_of(message_type, name), id(name)
    return native_function(direction, words, keeps=(message_type, names))


def _kind(field: Field[Any]) -> str:
    return "vector" if "length" in field.metadata else ros_type(field)


def _dtype(field: Field[Any]) -> np.dtype[Any]:
    shape = (field.metadata["length"],) if "length" in field.metadata else ()
    return np.dtype((_KINDS[_kind(field)], shape))
