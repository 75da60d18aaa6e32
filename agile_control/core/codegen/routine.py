"""Copies and C calls in a row, as one Python function."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agile_control.core.codegen.native import native_function

Array = NDArray[np.float64]
_OPERANDS = 3


class Call:
    """A C function with up to three operands: arrays and ctypes objects by address, or integers."""

    def __init__(self, function: Any, *operands: Any) -> None:
        self._keeps = function, operands
        self.words = [entry_of(function), *map(_word, operands), *[0] * (_OPERANDS - len(operands))]


def routine(*steps: Array | Call, result: object = None) -> Callable[..., Any]:
    """A function that does the steps in order, with the interpreter lock, and returns `result`.

    An array is where the next argument is written: a number if its size is one, else a vector.
    """
    words, arguments = [], 0
    for step in steps:
        if isinstance(step, Call):
            words += step.words
        else:
            if not step.flags.writeable:
                raise ValueError("a routine cannot write to a read-only array")
            words += 0, _doubles_at(step), step.size, 0
            arguments += 1
    return native_function("routine", [arguments, len(steps), id(result), *words], (steps, result))


def address(array: Array) -> int:
    """Where a contiguous array's numbers begin."""
    return _address()(array)


def entry_of(function: Any) -> int:
    """Where a ctypes function's code begins."""
    return ctypes.c_void_p.from_buffer(function).value or 0


@cache
def _address() -> Callable[[Array], int]:
    return native_function("address", [], None)


def _doubles_at(array: Array) -> int:
    if array.dtype != np.float64 or not array.flags.forc:
        raise ValueError("C takes contiguous doubles")
    return address(array)


def _word(operand: Any) -> int:
    if isinstance(operand, int):
        return operand
    return _doubles_at(operand) if isinstance(operand, np.ndarray) else ctypes.addressof(operand)
