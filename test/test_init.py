"""`init` writes a whole configuration, whose estimates are near those of published vehicles."""

import math
import os
import subprocess
import sys

import pytest
from recorded_flights import command

from agile_control.cli.init import BOARDS
from agile_control.config import load_config
from agile_control.config.guess import Owned

SEVEN_INCH = {"mass": 1.3, "wheelbase": 0.32, "propeller": 7, "cells": 6, "board": "px4"}
SEVEN_INCH |= {"room": "20x12x5"}
_ = None  # not published
# Mass, wheelbase, propeller and cells; then roll and yaw inertia, the thrust coefficient, torque
# over thrust, the greatest thrust and the motors' lag.
PUBLISHED = {
    "Crazyflie, RotorPy": ((0.03, 0.086, 1.8, 1), (1.43e-5, 2.89e-5, 2.3e-8, _, 0.144, 0.072)),
    "Crazyflie Brushless, RotorPy": ((0.044, 0.1, 2.2, 1), (3.3e-5, 5.9e-5, 4.05e-8, _, _, 0.05)),
    "CineRat, INDIflight": ((0.428, 0.156, 3, 4), (7.2e-4, 8.9e-4, 2.66e-7, _, _, 0.023)),
    "Sun et al.": ((0.75, 0.28, 5.1, 4), (2.5e-3, 4.3e-3, 1.51e-6, 0.0157, 8.5, 0.03)),
    "Hummingbird, RotorPy": ((0.5, 0.34, 8, 3), (3.65e-3, 7.03e-3, 5.57e-6, 0.0244, _, _)),
    "Pelican, RotorS": ((1.0, 0.42, 10, 3), (0.01, 0.02, 9.99e-6, 0.016, 7.0, _)),
    "F450, MRS": ((1.7, 0.45, 8.7, 4), (_, _, 1.114e-5, _, 10.0, _)),
    "T650, MRS": ((3.5, 0.65, 15, 6), (_, _, 6.69e-5, _, 25.0, _)),
}


def init(folder, *more, **changes):
    given = {name: value for name, value in (SEVEN_INCH | changes).items() if value is not None}
    return command("init", *(f"--{k}={v}" for k, v in given.items()), "--out", folder, *more)


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_estimate_is_within_twice_the_published_value(name):
    owned, published = PUBLISHED[name]
    guess = Owned(*owned, BOARDS["agile"], (10, 10, 4)).estimated()
    coefficient = guess["thrust_coefficient"]
    estimates = guess["inertia"][0], guess["inertia"][2], coefficient
    estimates += guess["torque_coefficient"] / coefficient, guess["thrust_max"]
    for estimate, value in zip((*estimates, guess["motor_time_constant"]), published, strict=True):
        assert value is None or abs(math.log(estimate / value)) < math.log(2)


@pytest.mark.parametrize("board", BOARDS)
def test_the_file_is_whole_and_marks_its_estimates(tmp_path, board):
    status, result = init(tmp_path, board=board)
    config = load_config([tmp_path / "vehicle.yaml"])
    assert (status, config.vehicle.mass, config.vehicle.arm_length) == (0, 1.3, 0.16)
    assert (config.link.takes_rates, config.safety.battery_cells) == (board != "agile", 6)
    assert config.safety.fence_max == pytest.approx((9.45, 5.45, 4.45), abs=0.01)
    assert config.safety.fence_min == pytest.approx((-9.45, -5.45, 0), abs=0.01)
    lines = (tmp_path / "vehicle.yaml").read_text().splitlines()
    marked = {line.split(":")[0].strip() for line in lines if "# estimate" in line}
    assert {f"vehicle.{name}" for name in marked} == set(result["estimated"])
    assert "inertia" in marked
    assert "mass" not in marked


def test_the_vehicle_to_rehearse_on_differs_from_the_file_and_stays_as_it_is(tmp_path):
    init(tmp_path)
    config = load_config([tmp_path / "vehicle.yaml", tmp_path / "rehearsal.yaml"])
    plant = config.plant_vehicle()
    assert plant.inertia[0] > 1.3 * config.vehicle.inertia[0]
    assert config.updated({"vehicle.body_drag": [1, 1, 1]}).plant_vehicle() == plant


def test_a_value_that_is_set_replaces_its_estimate(tmp_path):
    result = init(tmp_path, "--set", "vehicle.thrust_max=9", "--set", "link.port='a: b # c'")[1]
    config = load_config([tmp_path / "vehicle.yaml"])
    assert (config.vehicle.thrust_max, config.link.port) == (9, "a: b # c")
    assert "vehicle.thrust_max" not in result["estimated"]


def test_a_plant_that_is_set_is_the_one_rehearsed_on(tmp_path):
    init(tmp_path, "--set", "plant.mass=1.5", "--set", "plant.thrust_max=11")
    plant = load_config([tmp_path / "vehicle.yaml", tmp_path / "rehearsal.yaml"]).plant_vehicle()
    assert (plant.mass, plant.thrust_max) == (1.5, 11)


def test_another_mass_than_that_of_the_estimates_is_refused(tmp_path):
    assert "given twice" in init(tmp_path, "--set", "vehicle.mass=3")[1]["error"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mass": 1300}, "number of kg"),
        ({"mass": 13}, "would lift"),
        ({"mass": "nan"}, "number of kg"),
        ({"wheelbase": 320}, "number of metres"),
        ({"wheelbase": 0.16}, "overlap"),
        ({"room": "20x12"}, "three sides"),
        ({"room": "20x12x1.5"}, "at least 2.1 m"),
        ({"board": "dji"}, "px4, ardupilot"),
        ({"cells": None, "room": None}, "give --cells, --room"),
    ],
)
def test_a_wrong_unit_is_refused_and_nothing_is_written(tmp_path, changes, words):
    status, result = init(tmp_path / "out", **changes)
    assert status == 2
    assert words in result["error"]
    assert not (tmp_path / "out").exists()


def test_at_a_terminal_it_asks_until_the_answer_will_do(tmp_path):
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"1300\n1.3\n6S\n")
    given = ["--wheelbase", "0.32", "--propeller", "7", "--board", "agile", "--room", "9x9x4"]
    words = [sys.executable, "-m", "agile_control", "init", *given, "--out", tmp_path]
    done = subprocess.run(words, stdin=terminal, capture_output=True, text=True, timeout=120)
    os.close(keyboard)
    os.close(terminal)
    assert "'1300' is not a number of kg" in done.stdout
    config = load_config([tmp_path / "vehicle.yaml"])
    assert (config.vehicle.mass, config.safety.battery_cells) == (1.3, 6)
