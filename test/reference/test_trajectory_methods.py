"""What a user may do with a trajectory, and what is refused."""

from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.reference import load_trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.heading import twist
from agile_control.reference.loading import with_options
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.trajectory import STATES

REFUSED = {
    "slowed": (0, -1, nan, inf, 1e-300, 1e9, [1, 2], "fast", None),
    "shifted": ([0, 0, nan], [inf, 0, 0], 1.0, [1, 2], "up"),
    "sample": (nan, [0, inf], "now"),
}


@pytest.mark.parametrize(
    ("method", "value"), [(method, value) for method in REFUSED for value in REFUSED[method]]
)
def test_a_value_that_gives_no_flight_is_refused(method, value):
    with pytest.raises(InputError, match=r"must be|over the limit"):
        getattr(load_trajectory("ellipse:v=3,a=4"), method)(value)


def test_a_slowed_copy_takes_longer_and_times_outside_it_are_clamped():
    slow = load_trajectory("ellipse:v=3,a=4").slowed(2)
    assert (slow.duration, slow.sample(0)[0, 3]) == pytest.approx((40, 1.5))
    assert (slow.sample([-1, 41]) == slow.sample([0, 40])).all()


def test_another_heading_replaces_a_plans_own_attitudes():
    lap = load_trajectory("track:loop-a", duration=1)
    level = Piecewise.constant(STATES.pack(attitude=(1, 0, 0, 0)), 1)
    config = load_config(overrides={"trajectory.heading": "fixed", "trajectory.heading_deg": 90})
    turned = with_options(replace(lap, states=level), config, 1, None, True)
    headings, _ = twist(flat_states(turned, turned.times(0.1), config.vehicle).attitude)
    assert headings == pytest.approx(np.pi / 2, abs=0.05)
