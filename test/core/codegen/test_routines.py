"""The C that reads Python's objects, given what it does not expect."""

import ctypes
import gc
import pickle
import struct
import sys

import numpy as np
import pytest

from agile_control.core.codegen import Call, routine
from agile_control.core.messages import State, cdr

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
    decoded = cdr.decode_into(cdr.encode(State(position=values)), State()).position
    assert written.tolist() == decoded.tolist() == [1, 2, 3]


@pytest.mark.parametrize("values", NO_VECTORS)
def test_what_is_no_vector_of_that_size_is_refused(values):
    with pytest.raises(ValueError):
        routine(np.zeros(3))(values)
    with pytest.raises(ValueError):
        cdr.encode(State(position=values))


@pytest.mark.parametrize("arguments", [(), (1.0, 2.0), (None,)])
def test_wrong_arguments_are_refused(arguments):
    with pytest.raises(TypeError):
        routine(np.zeros(1))(*arguments)


@pytest.mark.parametrize("target", [*VECTORS, np.zeros(2), np.frombuffer(bytes(24))])
def test_only_a_plain_array_of_the_right_size_is_written(target):
    with pytest.raises(ValueError):
        cdr.decode_into(cdr.encode(State()), State(position=target))


def test_a_routine_refuses_a_read_only_array():
    with pytest.raises(ValueError, match="read-only"):
        routine(np.frombuffer(bytes(24)))


def test_an_unpickled_array_is_written():
    state = pickle.loads(pickle.dumps(State()))
    cdr.decode_into(cdr.encode(State(position=np.ones(3))), state)
    assert state.position.tolist() == [1, 1, 1]


def test_a_big_endian_message_is_refused():
    with pytest.raises(struct.error, match="little-endian"):
        cdr.decode_into(b"\0\0" + cdr.encode(State())[2:], State())


def test_a_message_that_is_cut_short_is_refused_and_changes_nothing():
    data, state = cdr.encode(State(stamp=1.0, problem="a", distrust_reason="b")), State()
    for size in range(len(data)):
        with pytest.raises(struct.error):
            cdr.decode_into(data[:size], state)
    assert state.stamp == 0


def test_encoding_and_decoding_hold_on_to_nothing():
    state, broken = State(problem="words"), State(problem="words", radio=None)
    data, watched = cdr.encode(state), [state.position, broken.position]

    def use(times):
        for _ in range(times):
            cdr.decode_into(cdr.encode(state), state)
            cdr.decode_into(bytearray(data), State())
            with pytest.raises(TypeError):
                cdr.encode(broken)
        gc.collect()
        return [sys.getrefcount(each) for each in watched], sys.getallocatedblocks()

    (counts, blocks), (later_counts, later_blocks) = use(10), use(2000)
    assert later_counts == counts and later_blocks < blocks + 1000
