"""Flights of the robustness study that look like a fault to a guard, and are none."""

import pytest

from agile_control.config import load_config
from agile_control.study.protocol import score_trial
from agile_control.study.suites import Setup, cases_for


@pytest.mark.parametrize(
    ("condition", "controller", "ellipse"),
    [
        ("cog15", "nmpc", "vertical,v=5,a=30,n=2"),  # the balancing torque swings with the thrust
        ("moment0.3", "dfbc", "horizontal,v=10,a=40,n=1"),  # it gives up the heading, and spins
    ],
)
def test_it_stays_on_its_path(condition, controller, ellipse):
    narrowed = {"controllers": [controller], "inner_loops": ["indi"], "conditions": [condition]}
    (case,) = cases_for(
        ["robustness"], Setup(load_config(), load_config(preset="paper"), **narrowed)
    )
    (trial,) = (trial for trial in case.trials if trial.trajectory.endswith(ellipse))
    score = score_trial(trial)
    assert (score.outcome, score.reason) == ("completed", "")
    assert score.position_rmse < 0.15
