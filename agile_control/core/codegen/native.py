"""Python functions made of native.c and a table. A call costs a tenth of one through ctypes."""

import ctypes
import struct
from array import array
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agile_control.core.codegen.compiler import build_library

_SOURCES = [Path(__file__).with_name(name) for name in ("native.c", "routine.c")]


class _Table(bytes):
    keeps: object


def native_function(name: str, words: Iterable[int], keeps: object) -> Callable[..., Any]:
    """One of native.c's functions, on a table whose addresses all point into what it `keeps`."""
    table = _Table(array("l", words))
    table.keeps = keeps
    made: Callable[..., Any] = _library().function_of(name.encode(), table)
    return made


def slot_of(owner: type, name: str) -> int:
    """Where the objects of a class keep an attribute; 0 unless it is one of their `__slots__`."""
    return int(_library().slot_of(owner, name.encode()))


def _as_doubles(values: ArrayLike, count: int) -> NDArray[np.float64]:
    doubles = np.array(values, np.float64)
    if doubles.shape != (count,):
        raise ValueError(f"{count} numbers are needed, not {values!r}")
    return doubles


@cache
def _library() -> ctypes.PyDLL:
    identity = "".join(path.read_text() for path in _SOURCES)
    flags = [f"-DOBJECT_HEAD={object.__basicsize__}", "-fno-strict-aliasing", "-fno-plt"]
    library = ctypes.PyDLL(str(build_library("native", identity, lambda _: _SOURCES[:1], flags)))
    any_object, text = ctypes.py_object, ctypes.c_char_p
    library.function_of.argtypes, library.function_of.restype = (text, any_object), any_object
    library.slot_of.argtypes, library.slot_of.restype = (any_object, text), ctypes.c_long
    library.set_up(*map(any_object, (np.ndarray, _as_doubles, struct.error)))
    return library
