"""The room that the geofence asks for, beside what a brake takes."""

import numpy as np

from agile_control.commander.fence import reach
from agile_control.config import load_config
from agile_control.reference.transitions import at_rest, brake
from agile_control.study.campaign.vehicles import random_board, random_vehicle
from benchmarks.brake import fly_brake


def test_the_prediction_holds_the_flown_brake_and_little_more():
    lab = load_config(overrides={"simulation.world": "lab"})
    brakes = [fly_brake(lab, seed) for seed in range(1, 6)]
    assert max(flown.overrun for flown in brakes) <= 0
    # One in twenty may ask for more, so one in a small sample may. The benchmark gives the share.
    assert sum(not flown.is_tight for flown in brakes) <= 1


def test_the_prediction_holds_the_planned_brake_from_any_state_and_little_more():
    random, base = np.random.default_rng(0), load_config()
    for _ in range(10):
        config = base.updated(random_vehicle(random) | random_board(random))
        for _ in range(20):
            flat = at_rest([0, 0, random.uniform(1, 20)])
            flat[3:12] = random.normal(size=9) * np.repeat([7, 8, 40], 3) * random.random()
            low, high = brake(flat, config, share=config.safety.brake_share).bounds()
            (least,), (most,) = reach(flat[None, :12], config)
            taken = np.r_[flat[:3] - low, high - flat[:3]]
            asked = np.r_[flat[:3] - least, most - flat[:3]]
            assert (taken <= asked).all() and (asked <= 1.3 * taken + 0.3).all()
