"""The world's clock, command delay, fault timing and judgement of touchdowns."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.sim.faults import CATALOGUE, Fault, parse_fault
from agile_control.sim.plant import resting_state
from agile_control.sim.world import START, World

OFF = np.zeros(4)


def in_the_air(faults=(), **overrides):
    return World(load_config(overrides=overrides), 0, faults, start=resting_state(0, 0))


def test_stamps_are_whole_nanoseconds_and_do_not_drift():
    world = in_the_air(sample_rate=300)
    for _ in range(900):
        world.step(OFF)
        assert world.sensors.stamp == round(world.stamp * 1e9) / 1e9
    assert world.stamp == START + 3


@pytest.mark.parametrize("delay", [0.0, 0.0007, 0.004, 0.005])
def test_commands_reach_the_motors_after_exactly_the_delay(delay):
    world = in_the_air(**{"simulation.command_delay": delay})
    for _ in range(10):
        world.step(np.full(4, 1000.0))
    expected = 1000 * (1 - math.exp(-(0.02 - delay) / 0.03))
    np.testing.assert_allclose(world.plant.rotor_speeds, expected)
    assert world.plant.velocity[2] < 0


def test_faults_count_from_the_start_of_tracking_and_add_where_they_overlap():
    faults = [parse_fault("force@0.1+0.2:3"), parse_fault("force@0.2+0.2:-1")]
    world = in_the_air(faults, **{"plant.drag": [0, 0, 0], "plant.lift": 0})
    seen = []
    world.on_fault = lambda fault, begins: seen.append((round(world.stamp - START, 6), begins))
    world.start_faults(START + 0.5)
    world.start_faults(START + 0.7)
    for _ in range(500):
        world.step(OFF)
    assert seen == [(0.6, True), (0.7, True), (0.8, False), (0.9, False)]
    assert world.plant.velocity[0] == pytest.approx((3 * 0.2 - 1 * 0.2) / 0.75)


def test_a_moment_turns_the_body_about_x_and_y():
    world = in_the_air([parse_fault("moment@0+0.01:0.1")])
    world.start_faults(START)
    for _ in range(5):
        world.step(OFF)
    np.testing.assert_allclose(world.plant.body_rate[:2], 0.001 / np.array([0.0025, 0.0021]), 0.01)


def test_wind_carries_a_falling_vehicle_with_it():
    world = in_the_air(**{"simulation.wind": [0, -3, 0], "plant.lift": 0})
    for _ in range(500):
        world.step(OFF)
    assert world.plant.velocity[1] == pytest.approx(-3 * (1 - math.exp(-0.28 / 0.75)))


@pytest.mark.parametrize(
    ("velocity", "tilt_deg", "crashes"),
    [((0, 0, -1), 5, False), ((0, 0, -3), 0, True), ((6, 0, -1), 0, True), ((0, 0, 0), 170, True)],
)
def test_a_touchdown_is_a_crash_if_it_is_hard_fast_or_upside_down(velocity, tilt_deg, crashes):
    world, half = World(load_config()), math.radians(tilt_deg) / 2
    world.plant.place([0, 0, 0.05, math.cos(half), math.sin(half), 0, 0, *velocity, *[0] * 7])
    for _ in range(200):
        world.step(OFF)
    assert bool(world.crashed) == world.truth.crashed == crashes
    assert world.touchdown_speed >= -velocity[2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("force@2", Fault("force", 2, 5, 5)),
        ("force@.5+1e+1:-2.5", Fault("force", 0.5, 10, -2.5)),
        (" link-loss@3 ", Fault("link-loss", 3, math.inf, 0)),
    ],
)
def test_a_fault_takes_its_defaults_from_the_catalogue(text, expected):
    assert parse_fault(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mocap-dropuot@1", "did you mean mocap-dropout"),
        ("link-noise@1:2", "from 0 to 1"),
        ("force", "NAME@START"),
        ("force@nan", "NAME@START"),
        ("force@-1", "START must be"),
        ("force@1e999", "START must be"),
        ("force@1+0", "LENGTH more than 0"),
        ("force@1:1e999", "VALUE"),
        ("battery-low@1:2", "from 0 to 1"),
        ("link-loss@1:3", "takes no value"),
    ],
)
def test_a_bad_fault_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_fault(text)


def test_the_manual_lists_every_fault():
    manual = (Path(__file__).parents[2] / "docs" / "simulation.md").read_text()
    section = manual.partition("## Faults")[2].partition("\n## ")[0]
    rows = dict(re.findall(r"^\| `([a-z-]+)` \| ([^|]+)", section, re.M))
    assert set(rows) == set(CATALOGUE)
    assert all(rows[name].startswith(kind.description) for name, kind in CATALOGUE.items())
