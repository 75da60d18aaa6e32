"""The agile protocol's frames, under split, corrupted and junk bytes."""

import math
import random
import re
from pathlib import Path

import pytest
from agile_board import Command, decode_command, encode_sample
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import cuts, pieces

from agile_control.boards.agile import protocol
from agile_control.boards.agile.protocol import Deframer, Sample

u8, u16, u32 = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
floats = st.floats(width=32, allow_nan=False)
samples = st.builds(Sample, u16, u8, u32, u32, u16, u16, st.tuples(*[floats] * 11))
commands = st.builds(Command, u16, u8, u32, st.tuples(*[floats] * 4))
SAMPLE = Sample(1, 1, 2, 3, 4, 5, (0.1, 0.2, 9.81, 0.3, 0.4, 0.5, 1e3, 1e3, 1e3, 1e3, 16.0))


def decoded(chunks, decode=protocol.decode_sample):
    deframer = Deframer()
    return [decode(body) for chunk in chunks for body in deframer.feed(chunk)]


@given(st.lists(samples, max_size=4), cuts)
def test_samples_survive_any_split(sent, sizes):
    assert decoded(pieces(b"".join(map(encode_sample, sent)), sizes)) == sent


@given(st.lists(commands, max_size=4), cuts)
def test_commands_survive_any_split(sent, sizes):
    stream = b"".join(protocol.encode_command(*command) for command in sent)
    assert decoded(pieces(stream, sizes), decode_command) == sent


@given(st.lists(st.tuples(st.binary(max_size=400), commands), max_size=4), cuts)
def test_junk_between_frames_costs_no_frame(parts, sizes):
    stream = b"".join(junk + protocol.encode_command(*command) for junk, command in parts)
    assert decoded(pieces(stream, sizes), decode_command) == [sent for _, sent in parts]


@given(samples, st.integers(1, protocol.SAMPLE_FRAME_SIZE - 2), st.integers(1, 255))
def test_a_corrupted_frame_is_counted_and_spares_the_next(sample, place, mask):
    intact = encode_sample(sample)
    corrupted = bytearray(intact)
    corrupted[place] ^= mask
    deframer = Deframer()
    assert [*map(protocol.decode_sample, deframer.feed(corrupted + intact))] == [sample]
    assert deframer.damaged >= 1


def test_no_truncated_frame_is_taken():
    data = encode_sample(SAMPLE)
    for size in range(len(data) - 1):
        assert len(decoded([data[:size], data])) == 1


def test_endless_junk_fills_no_buffer():
    deframer, chance = Deframer(), random.Random(0)
    for _ in range(200):
        assert deframer.feed(chance.randbytes(5000).replace(b"\0", b"x")) == []
        assert len(deframer.pending) <= protocol.LONGEST_FRAME + 1
    assert len(deframer.feed(encode_sample(SAMPLE))) == 1


def test_a_port_that_echoes_commands_gives_no_samples():
    assert decoded([protocol.encode_command(0, 0, 0, (0.0,) * 4)]) == [None]


@pytest.mark.parametrize("value", [1e-4, -400.123, 70.0007, 2513.274, 12566.37])
def test_slow_drift_and_extreme_readings_both_keep_seven_digits(value):
    (sample,) = decoded([encode_sample(SAMPLE._replace(readings=(value,) * 11))])
    assert sample.readings == pytest.approx((value,) * 11, rel=1e-7)


def test_a_missing_reading_stays_missing():
    (sample,) = decoded([encode_sample(SAMPLE._replace(readings=(math.nan,) * 11))])
    assert all(map(math.isnan, sample.readings))


def test_500_samples_a_second_take_under_half_of_921600_baud():
    assert len(encode_sample(SAMPLE)) == protocol.SAMPLE_FRAME_SIZE
    assert protocol.SAMPLE_FRAME_SIZE * 10 * 500 < 921600 / 2


def test_the_manuals_example_frames_are_the_real_ones():
    page = (Path(__file__).parents[2] / "docs" / "serial-protocol.md").read_text()
    sample, command = map(bytes.fromhex, re.findall(r"```hex\n(.*?)```", page, re.DOTALL))
    readings = (0, 0, 9.75, 0, 0, 0, 1000, 1000, 1000, 1000, 16)
    assert sample == encode_sample(Sample(7, 1, 1_000_000, 1_000_100, 1500, 0, readings))
    assert command == protocol.encode_command(8, 1, 1_000_100, (1000, 1100, 1200, 1300))
