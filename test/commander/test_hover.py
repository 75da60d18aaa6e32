import math

import pytest

from agile_control.config import load_config
from agile_control.reference import from_points
from agile_control.sim.flight import fly


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_the_hover_after_a_trajectory_that_ends_with_snap_stays_at_its_end(controller):
    config, end, errors = load_config(overrides={"controller": controller}), (0, 0.5, 1), []

    def watch(lockstep):
        pilot = lockstep.pilot
        if pilot.mode == "hover" and lockstep.world.stamp > pilot.track_start + 1:
            errors.append(math.dist(lockstep.world.plant.position, end))

    fly(config, from_points([0, 1], [(0, 0, 1), end], config=config), watch=watch)
    assert max(errors) < 0.02
