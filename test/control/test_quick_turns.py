"""A plan's own angular acceleration is flown in full, however large."""

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.reference import from_points
from agile_control.sim.flight import fly


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_a_small_vehicle_holds_its_height_on_a_quick_figure_of_eight(controller):
    settings = {"controller": controller, "vehicle.thrust_max": 0.35}
    config = load_config(["crazyflie"], settings)
    time = np.arange(0, 2.7, 0.005)
    phase = 2 * np.pi * time / 1.8  # it rolls at 17 rad/s, and accelerates at over 200 rad/s^2
    path = np.column_stack([np.sin(phase), 0.5 * np.sin(2 * phase), 3 + 0 * time])
    heights = []
    fly(
        config,
        from_points(time, path, config=config),
        start="reference",
        state="truth",
        watch=lambda flight: heights.append(flight.world.plant.position[2]),
    )
    assert np.abs(np.array(heights[:1000]) - 3).max() < 0.03
