"""At full throttle the accelerometer is mostly vibration, and the controllers must not feel it."""

import numpy as np

from agile_control.config import load_config
from agile_control.reference import load_trajectory
from agile_control.sim.flight import fly


def test_the_velocity_that_is_steered_by_is_not_knocked_by_the_estimators_noise():
    config, errors = load_config(overrides={"controller": "dfbc", "simulation.world": "lab"}), []

    def watch(lockstep):
        steered_by = lockstep.pilot.controller.outer.estimate.vector[3:6]
        errors.append(steered_by - lockstep.world.plant.velocity)

    circle = load_trajectory("ellipse:v=10,a=36", config, duration=3.0, ground=False)
    fly(config, circle, start="reference", watch=watch)
    assert np.abs(np.diff(errors[500:], axis=0)).max() < 0.02
