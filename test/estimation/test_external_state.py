"""States from an estimator of the user's own."""

import math

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.core.messages import Sensors
from agile_control.estimation import ExternalEstimator

HERE, LEVEL, STILL = [1, 2, 3], [1, 0, 0, 0], [0, 0, 0]


def step(estimator, time):
    return estimator.step(Sensors(time, np.array([0, 0, 9.81]), np.zeros(3), np.full(4, 1100.0)))


@pytest.mark.parametrize(
    "bad",
    [
        (1.002, HERE, [0, 0, 0, 0], STILL),
        (1.002, HERE, LEVEL, [0, math.nan, 0]),
        (0.9, STILL, LEVEL, STILL),
        (1.7e9, HERE, LEVEL, STILL),
    ],
    ids=["no attitude", "not a number", "out of order", "another clock"],
)
def test_a_bad_state_is_refused_and_does_not_bar_the_next(bad):
    estimator = ExternalEstimator(load_config())
    for tick, given in enumerate([(1.0, HERE, LEVEL, STILL), bad, (1.004, HERE, LEVEL, STILL)]):
        estimator.on_state(*given)
        state = step(estimator, 1 + tick / 500)
        assert [*state.position, *state.attitude] == pytest.approx(HERE + LEVEL, abs=1e-6)
    assert (state.poses_rejected, state.pose_age) == (1, pytest.approx(0))


def test_states_that_are_all_stamped_ahead_are_named_and_bar_arming():
    estimator = ExternalEstimator(load_config())
    estimator.on_state(1.7e9, HERE, LEVEL, STILL)
    state = step(estimator, 1.0)
    assert not state.ready and "stamped ahead" in state.problem
