"""Flights of the studies that look like a fault to a guard, and are none."""

import pytest

from agile_control.config import load_config
from agile_control.study.protocol import score_trial
from agile_control.study.suites import Setup, cases_for

pytestmark = pytest.mark.slow


def score_of(suite, condition, controller, ellipse):
    narrowed = {"controllers": [controller], "inner_loops": ["indi"], "conditions": [condition]}
    (case,) = cases_for([suite], Setup(load_config(), load_config(preset="paper"), **narrowed))
    (trial,) = (trial for trial in case.trials if trial.trajectory.endswith(ellipse))
    return score_trial(trial)


@pytest.mark.parametrize(
    ("condition", "controller", "ellipse"),
    [
        ("cog15", "nmpc", "vertical,v=5,a=30,n=2"),  # the balancing torque swings with the thrust
        ("moment0.3", "dfbc", "horizontal,v=10,a=40,n=1"),  # it gives up the heading, and spins
    ],
)
def test_it_stays_on_its_path(condition, controller, ellipse):
    score = score_of("robustness", condition, controller, ellipse)
    assert (score.outcome, score.reason) == ("completed", "")
    assert score.position_rmse < 0.15


def test_a_tumbling_start_is_not_taken_for_a_wrong_inertia():
    score = score_of("infeasible", "infeasible", "nmpc", "vertical,v=5,a=60,n=5")
    # It starts turning at 200 rad/s, where the solver fails for longer than DFBC may bridge.
    assert score.outcome in ("completed", "relieved")
    assert "oscillat" not in score.reason and score.fallback_duration < 0.5
