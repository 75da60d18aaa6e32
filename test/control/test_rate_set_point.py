"""The controllers on a board's own rate loop, in whole flights through the simulated boards."""

import numpy as np
import pytest
from link_helpers import board_config

from agile_control.control.estimate import Observers
from agile_control.control.rates import RateSetPoint
from agile_control.core.messages import State
from agile_control.core.model.belief import STATE
from agile_control.reference import load_trajectory
from agile_control.reference.transitions import at_rest, joins
from agile_control.reference.yawing import heading_lags
from agile_control.sim.flight import fly

CIRCLE = "ellipse:plane=horizontal,v=8,a=20,n=1"


def worst_error(board, start="reference", **overrides):
    config = board_config(board, **{"controller": "dfbc", **overrides})
    trajectory, errors = load_trajectory(CIRCLE, config, duration=2.0), []

    def watch(lockstep):
        if lockstep.pilot.mode == "track":
            errors.append(lockstep.pilot.status().tracking_error)

    flight = fly(config, trajectory, start=start, watch=watch)
    assert (flight.outcome, flight.reason) == ("completed", "")
    return np.max(errors)


@pytest.mark.parametrize("lag", [0.012, 0.03, 0.06])
@pytest.mark.parametrize("is_observed", [True, False])
def test_a_moment_that_the_boards_loop_gives_way_to_is_made_up_for(lag, is_observed):
    config = board_config("px4")
    rates, estimate = RateSetPoint(config), Observers(config).update(State(), airborne=False)
    hover, rate = np.full(4, config.vehicle.hover_thrust), estimate.vector[STATE.body_rate]
    estimate.vector[STATE.thrusts], estimate.is_observed = hover, is_observed
    for estimate.measured.time in np.arange(0, 1.0, 0.002):
        acceleration = (rates.for_thrusts(hover, estimate)[0] - rate[0]) / lag + 20.0
        rate[0] += 0.002 * acceleration
    assert (abs(acceleration) < 0.2) if is_observed else (acceleration > 10)


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_both_controllers_fly_a_fast_circle_on_betaflights_lightly_damped_loop(controller):
    settings = {"controller": controller, "link.hover_throttle": 0.31}
    assert worst_error("betaflight-rates", **settings) < 0.15


@pytest.mark.parametrize(("board", "guess"), [("betaflight-rates", 0.23), ("ardupilot", 0.2)])
def test_it_takes_off_and_lands_on_a_rough_hover_throttle(board, guess):
    settings = {"link.hover_throttle": guess, "trajectory.offset": [0, 0, -4], "sample_rate": 250}
    assert worst_error(board, start="ground", **settings) < 0.1


@pytest.mark.parametrize("heading", [0.0, 1.5, 3.0])
def test_a_lead_in_keeps_to_the_boards_yaw_and_tighter_ones_remain_for_a_fence(heading):
    config = board_config("px4")
    first = load_trajectory(CIRCLE, config).sample(0.0)[0]
    start = at_rest(first[:3], heading)
    ways, usual = (list(joins(start, first, each)) for each in (config, board_config("ideal")))
    assert heading_lags(ways[0], config)[1].max() < 3
    assert [way.duration for way in ways[-len(usual) :]] == [way.duration for way in usual]


def test_a_wrong_hover_throttle_leaves_no_false_loss_of_thrust_behind():
    settings = {"controller": "dfbc", "link.hover_throttle": 0.23, "sample_rate": 250}
    settings |= {"trajectory.offset": [0, 0, -4]}
    config, shares = board_config("betaflight-rates", **settings), []

    def watch(lockstep):
        if lockstep.pilot.mode == "track":
            shares.append(lockstep.pilot.thrust_command.thrust_share)

    fly(config, load_trajectory("ellipse:v=2,a=2,n=1", config, duration=1.0), watch=watch)
    assert min(shares) == pytest.approx(1, abs=0.05)
