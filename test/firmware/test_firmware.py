"""The C library: portable, safe under fuzzing, and the same on the wire as the Python side."""

import math
import random
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from agile_board import Command, PythonBoard, microseconds
from hypothesis import given
from hypothesis import strategies as st
from link_helpers import PERIOD, board_config

from agile_control.boards.agile import protocol
from agile_control.boards.agile.twin import FirmwareDevice, IdealDevice
from agile_control.boards.speed_loop import Motor, SpeedLoop
from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.core.codegen import find_compiler
from agile_control.core.messages import Sensors

REPOSITORY = Path(__file__).parents[2]
FIRMWARE = REPOSITORY / "firmware"
STRICT = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Wshadow",
    "-Werror",
]
CONFIG = board_config("firmware")


def run(*command):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_it_is_strict_c99_with_no_allocation_and_no_global_state(tmp_path):
    library = tmp_path / "all.o"
    flags = ["-O2", "-fno-stack-protector", "-r", "-nostdlib"]
    run(*find_compiler(), *STRICT, *flags, *FIRMWARE.glob("*.c"), "-o", library)
    symbols = [line.split()[-2:] for line in run("nm", library).splitlines()]
    needed = {name for kind, name in symbols if kind == "U"}
    assert needed <= {"expf", "fminf", "fmaxf", "memcpy", "memset"}
    assert not [name for kind, name in symbols if kind in "BbCDd"]


def test_the_manuals_main_loop_compiles(tmp_path):
    (example,) = re.findall(r"```c\n(.*?)```", (REPOSITORY / "docs/boards.md").read_text(), re.S)
    (tmp_path / "main.c").write_text(example)
    assert not run(*find_compiler(), *STRICT, "-fsyntax-only", "-I", FIRMWARE, tmp_path / "main.c")


@pytest.mark.parametrize("flags", [[], ["-ffast-math"]])
def test_fuzzing_under_sanitizers_finds_nothing(tmp_path, flags):
    sources = [
        Path(__file__).with_name("fuzz_board.c"),
        FIRMWARE / "agile_board.c",
        FIRMWARE / "agile_speed.c",
    ]
    # ASan's shadow memory can collide with a randomly placed executable on newer kernels.
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-no-pie", "-O1"]
    program = tmp_path / "fuzz"
    run(*find_compiler(), *sanitizers, *flags, "-I", FIRMWARE, *sources, "-lm", "-o", program)
    armed_steps = int(run("env", "ASAN_OPTIONS=detect_leaks=0", program, 2000))
    assert armed_steps > 10_000


@given(st.floats(0, 1e4), st.lists(st.floats(width=32), min_size=11, max_size=11))
def test_samples_are_the_same_bytes_as_pythons(stamp, values):
    accel, gyro, speeds = np.split(np.array(values[:10]), [3, 6])
    sensors = Sensors(stamp, accel, gyro, speeds, values[10])
    in_c, in_python = FirmwareDevice(CONFIG, False), PythonBoard(CONFIG, False)
    assert in_c.emit(sensors, stamp + 1e-4) == in_python.emit(sensors, stamp + 1e-4)


def test_all_boards_answer_a_hostile_session_with_the_same_bytes():
    chance = random.Random(1)
    boards = [kind(CONFIG, False) for kind in (PythonBoard, FirmwareDevice, IdealDevice)]
    now, flags_seen = protocol.CLOCK_WRAP / 1e6 - 10, set()
    for sequence in range(5000):
        now += chance.choices([PERIOD, 0.15, 0.21], [100, 1, 1])[0]
        command = Command(
            sequence * 13 % protocol.SEQUENCE_WRAP,
            chance.choices([1, 0, 2, 255], [60, 1, 1, 1])[0],
            microseconds(now - chance.choices([0.001, 0.19, 0.3, -1], [30, 1, 1, 1])[0]),
            tuple(chance.choices([1e3, 0, 1e30, -1, math.nan, math.inf], [90, 5, 1, 1, 1, 1], k=4)),
        )
        data = bytearray(chance.randbytes(chance.choice([0, 0, 5, 300])))
        data += protocol.encode_command(*command)
        if chance.random() < 0.1:
            data[chance.randrange(len(data))] = chance.randrange(256)
        cut = chance.randrange(len(data))
        frames = []
        for board in boards:
            board.receive(bytes(data[:cut]), now)
            board.receive(bytes(data[cut:]), now)
            frames.append(board.emit(Sensors(now), now))
        assert frames[0] == frames[1] == frames[2]
        wanted, by_throttle, ideal = (board.rotor_speed_commands(now) for board in boards)
        assert ((wanted > 0) == (by_throttle > 0)).all() and (wanted == ideal).all()
        flags_seen.add(protocol.decode_sample(*protocol.Deframer().feed(frames[0])).flags)
    assert flags_seen == {0, protocol.ARMED, protocol.WATCHDOG_TRIPPED}


def test_its_speed_loop_gives_the_throttles_of_pythons():
    chance, board = np.random.default_rng(0), FirmwareDevice(CONFIG, True)
    loops, motors = [SpeedLoop(Motor.from_config(CONFIG)) for _ in range(4)], ThrottleMotors(CONFIG)
    speeds = np.zeros(4)
    for tick in range(1000):
        now = 1 + tick * PERIOD
        if tick % 50 == 0:
            wanted = tuple(chance.uniform(-300, 2700, 4).clip(0).round())
        measured = np.where(chance.random(4) < 0.05, np.nan, speeds)
        board.emit(Sensors(now, rotor_speeds=measured), now)
        command = Command(tick, protocol.ARMED, microseconds(now), wanted)
        board.receive(protocol.encode_command(*command), now)
        expected = motors.steady_speeds(map(SpeedLoop.step, loops, wanted, measured, [PERIOD] * 4))
        assert board.rotor_speed_commands(now) == pytest.approx(expected, abs=0.05)
        speeds += 0.06 * (expected - speeds)


@pytest.mark.parametrize("kind", [FirmwareDevice, IdealDevice])
@pytest.mark.parametrize("start", [1.0, protocol.CLOCK_WRAP / 1e6])
def test_a_clock_reading_older_than_the_last_command_does_not_trip_the_watchdog(kind, start):
    board = kind(CONFIG, True)
    command = Command(1, protocol.ARMED, microseconds(start), (1000.0,) * 4)
    board.receive(protocol.encode_command(*command), start)
    for now in (start + 1e-5, start - 1e-6, start - 0.002, start + 0.19):
        assert board.rotor_speed_commands(now).all()
    assert not board.rotor_speed_commands(start + 0.21).any()
