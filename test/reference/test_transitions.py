"""Joins and brakes are smooth, flyable and above the floor."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agile_control.config import load_config
from agile_control.reference import load_trajectory
from agile_control.reference.limits import demand_of
from agile_control.reference.trajectory import FLAT, TURN
from agile_control.reference.transitions import at_rest, brake, join

CONFIG = load_config()
HOVER = at_rest([0, 0, 1])
SPANS = np.repeat([20, 20, 30, 200, 1000, 6], 3)
FLATS = st.lists(st.floats(-1, 1), min_size=18, max_size=18).map(lambda unit: SPANS * unit)


def assert_meets(reached, wanted):
    assert reached[:12] == pytest.approx(wanted[:12], abs=1e-4)
    assert math.remainder(reached[FLAT.heading] - wanted[FLAT.heading], TURN) == pytest.approx(
        0, abs=1e-6
    )
    assert reached[FLAT.heading_rate] == pytest.approx(wanted[FLAT.heading_rate], abs=1e-6)


def usage(trajectory, config):
    return demand_of(trajectory, trajectory.times(0.002), config).usage.max()


@settings(max_examples=60)
@given(FLATS, FLATS)
def test_a_join_is_continuous_to_jerk_between_any_two_states(start, end):
    path = join(start, end, CONFIG, floor=-math.inf)
    assert_meets(path.sample(0)[0], start)
    assert_meets(path.sample(path.duration)[0], end)
    inner = path.path.breaks[1:-1]
    assert path.sample(inner - 1e-10)[:, :12] == pytest.approx(path.sample(inner)[:, :12], abs=1e-3)


@settings(max_examples=60)
@given(FLATS)
def test_a_brake_from_any_state_ends_at_rest(start):
    path = brake(start, CONFIG)
    assert_meets(path.sample(0)[0], start)
    assert path.sample(path.duration)[0, [*range(3, 15), 16]] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("vehicle", "speed"), [("paper", 20), ("crazyflie", 5), ("heavy", 15)])
def test_a_run_up_a_brake_and_a_go_to_are_within_the_limits(vehicle, speed):
    config, fast = load_config(vehicle), at_rest([0, 0, 1.5])
    fast[3] = speed
    for path in (join(HOVER, fast, config), brake(fast, config)):
        assert usage(path, config) < 1
        assert path.bounds()[0][2] > 0.5
    assert usage(join(HOVER, at_rest([3, -4, 2], 3), config), config) < 0.6


def test_a_go_to_is_straight_and_keeps_to_its_speed():
    path = join(HOVER, at_rest([30, 0, 1]), CONFIG)
    flat = path.sample(path.times(0.01))
    assert flat[:, 3].max() == pytest.approx(CONFIG.trajectory.transition_speed, rel=0.01)
    assert np.abs(flat[:, 1:3] - [0, 1]).max() < 1e-9


@pytest.mark.parametrize("spec", ["v=10,a=20", "v=15,a=30", "v=20,a=30,n=2"])
def test_every_point_of_a_low_loop_is_reached_and_left_above_the_floor(spec):
    loop = load_trajectory(f"ellipse:plane=vertical,{spec}")
    for flat in loop.sample(np.linspace(0, 4.2, 40)):
        assert brake(flat, CONFIG).bounds()[0][2] > 0.3
        assert join(HOVER, flat, CONFIG).bounds()[0][2] > 0.3


def test_a_dive_is_ended_harder_when_the_floor_is_near():
    dive = at_rest([0, 0, 4])
    dive[3:6] = [10, 0, -10]
    assert brake(dive, CONFIG, floor=-math.inf).bounds()[0][2] < 0
    assert brake(dive, CONFIG).bounds()[0][2] > 0.3


def test_a_slow_turning_vehicle_that_accelerates_low_down_does_not_brake_into_the_floor():
    config, flat = load_config("heavy"), at_rest([0, 0, 1.6])
    flat[3:12] = 7.5, 0, 0.6, 22, 3, -7, -10, 20, -28
    assert brake(flat, config, share=config.safety.brake_share).bounds()[0][2] > 0.2


def test_a_nearby_trajectory_is_blended_into_without_stopping():
    start, end = at_rest([0, 0, 2]), at_rest([5, 0.3, 2])
    start[3] = end[3] = 5
    path = join(start, end, CONFIG)
    assert path.sample(path.times(0.01))[:, 3].min() > 4


def test_a_time_optimal_start_is_led_in_to_within_the_limits():
    launch = at_rest([0, 0, 1.2])
    launch[6:12] = [0, 1.5, 19.5, 17, -450, -28]
    assert usage(join(HOVER, launch, CONFIG), CONFIG) < 1
