"""A small fixed subset of the studies, held to the bounds that the whole must meet."""

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.study.protocol import score_trial
from agile_control.study.suites import Setup, cases_for

pytestmark = pytest.mark.slow
PAPER = load_config(preset="paper")
EVERY = 19  # two horizontal and two vertical ellipses of the 76


def mean_error(preset, suite, condition, controller, inner_loop="indi", every=EVERY):
    setup = Setup(load_config(preset=preset), PAPER, [controller], [inner_loop], [condition], every)
    (case,) = cases_for([suite], setup)
    scores = [score_trial(trial) for trial in case.trials]
    assert [score.reason for score in scores if score.outcome != "completed"] == []
    return np.mean([score.position_rmse for score in scores])


@pytest.mark.parametrize(
    ("condition", "controller", "low", "high"),
    [
        ("baseline", "dfbc", 0.0, 0.11),
        ("baseline", "nmpc", 0.0, 0.11),
        ("force5", "dfbc", 0.75 * 0.302, 1.25 * 0.302),
        ("force5", "nmpc", 0.65 * 0.254, 1.35 * 0.254),
        ("mass-30", "dfbc", 0.75 * 0.477, 1.25 * 0.477),
    ],
)
def test_the_paper_preset_is_near_the_published_figures(condition, controller, low, high):
    assert low < mean_error("paper", "robustness", condition, controller) < high


def test_indi_removes_most_of_the_error_from_a_shifted_centre_of_gravity():
    with_indi, without = (
        mean_error("paper", "robustness", "cog10", "nmpc", inner_loop, every=38)
        for inner_loop in ("indi", "none")
    )
    assert with_indi < without / 2


@pytest.mark.parametrize(
    ("suite", "condition", "controller", "bound"),
    [
        ("robustness", "baseline", "nmpc", 0.015),
        ("robustness", "baseline", "dfbc", 0.02),
        ("robustness", "force10", "nmpc", 0.690 / 4),
        ("robustness", "moment0.2", "dfbc", 0.113 / 2),
        ("infeasible", "infeasible", "nmpc", 0.4),
        ("infeasible", "infeasible", "dfbc", 0.6),
    ],
)
def test_the_default_preset_meets_its_targets(suite, condition, controller, bound):
    assert mean_error("default", suite, condition, controller) < bound
