"""The C that reads Python's objects, given what it does not expect."""

import ctypes

import numpy as np
import pytest

from agile_control.core.codegen import Call, routine

VECTORS = [
    [1, 2, 3],
    np.array([1, 2, 3]),
    np.array([1, 2, 3], ">f8"),
    np.array([1, 2, 3], np.float32),
    np.array([1.0, 0.0, 2.0, 0.0, 3.0])[::2],
    np.array([3.0, 2.0, 1.0])[::-1],
]
NO_VECTORS = [1.0, None, "123", np.zeros(2), np.zeros(4), np.zeros((3, 1)), np.array(1.0)]


def test_a_routine_does_its_steps_in_order():
    number, vector, copied = np.zeros(1), np.zeros(3), np.zeros(3)
    copy = Call(ctypes.memmove, copied, vector, vector.nbytes)
    assert routine(vector, copy, vector, number, result=copied)([1, 2, 3], [4, 5, 6], -1) is copied
    assert [*number, *copied, *vector] == [-1, 1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("values", VECTORS)
def test_a_vector_of_any_type_or_stride_is_read_by_value(values):
    written = np.zeros(3)
    routine(written)(values)
    assert written.tolist() == [1, 2, 3]


@pytest.mark.parametrize("values", NO_VECTORS)
def test_what_is_no_vector_of_that_size_is_refused(values):
    with pytest.raises(ValueError):
        routine(np.zeros(3))(values)


@pytest.mark.parametrize("arguments", [(), (1.0, 2.0), (None,)])
def test_wrong_arguments_are_refused(arguments):
    with pytest.raises(TypeError):
        routine(np.zeros(1))(*arguments)


def test_a_routine_refuses_a_read_only_array():
    with pytest.raises(ValueError, match="read-only"):
        routine(np.frombuffer(bytes(24)))
