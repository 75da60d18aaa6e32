"""The NMPC's shortcuts give the thrusts that the whole iteration would."""

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.estimate import Estimate
from agile_control.control.nmpc import Nmpc
from agile_control.control.plan import Segment
from agile_control.control.reference import Reference
from agile_control.core.model.belief import STATE, as_filed
from agile_control.planning.model_flight import STATE_COLUMNS
from agile_control.planning.planner import Planner
from agile_control.reference import load_trajectory

CONFIG = load_config()
TICKS = [0.0, 0.002, 0.004, 0.006, 0.008]


@pytest.fixture(scope="module")
def plan():
    circle = load_trajectory("ellipse:v=15,a=15", CONFIG, duration=2.0, ground=False)
    return Planner(CONFIG).plan(circle)


def second_answer(plan, settings, time=0.01, error=0.0, plan_start=None):
    """The thrusts of a flight along the plan at `time`, where it is `error` [m] too low."""
    nmpc, reference = Nmpc(CONFIG.updated(settings)), Reference()
    estimate = Estimate(dt=0.002, belief=as_filed(CONFIG.vehicle))
    reference.follow([Segment(0.0, plan)])
    for now in [*TICKS, time]:
        reference.move_to(now)
        estimate.measured.time, estimate.vector[:] = now, reference.row[STATE_COLUMNS]
        if now == time:
            estimate.vector[STATE.position] -= [0, 0, error]
            if plan_start is not None:
                reference.follow([Segment(plan_start, plan)])
        thrusts = nmpc.update(estimate, reference)
    return thrusts


@pytest.mark.parametrize(
    "surprise",
    [{"error": 0.02}, {"time": 0.0092}, {"time": 0.012}, {"time": 0.05}, {"plan_start": 0.005}],
    ids=["pushed", "early stamp", "lost sample", "long gap", "new route"],
)
def test_preparing_ahead_does_not_miss_what_happens_meanwhile(plan, surprise):
    prepared = second_answer(plan, {}, **surprise)
    whole = second_answer(plan, {"nmpc.prepare_ahead": False}, **surprise)
    assert prepared == pytest.approx(whole, abs=0.02)


@pytest.mark.parametrize(("error", "at_limit"), [(0.01, False), (-1.0, True)])
def test_the_unconstrained_optimum_is_taken_only_within_the_limits(plan, error, at_limit):
    settings = {"nmpc.prepare_ahead": False, "nmpc.iterations": 50}
    tried = second_answer(plan, settings, error=error)
    iterated = second_answer(plan, settings | {"nmpc.try_unconstrained": False}, error=error)
    assert tried == pytest.approx(iterated, abs=1e-3)
    assert (tried.min() < 1e-3) == at_limit


def test_thrusts_that_will_be_held_for_long_are_gentler_but_not_after_one_stall(plan):
    def correction(times):
        nmpc, reference = Nmpc(CONFIG), Reference()
        estimate = Estimate(belief=as_filed(CONFIG.vehicle))
        reference.follow([Segment(0.0, plan)])
        for now in times:
            reference.move_to(now)
            estimate.vector[:] = reference.row[STATE_COLUMNS]
            estimate.vector[STATE.body_rate] += [0.5 * (now == times[-1]), 0, 0]
            assert nmpc.solve(estimate.vector, estimate.belief, reference)
        return np.ptp(nmpc.thrusts - estimate.vector[STATE.thrusts])

    usual = correction([0.06, 0.07, 0.08, 0.09])
    assert correction([0.04, 0.05, 0.06, 0.09]) == pytest.approx(usual, rel=0.05)
    assert correction([0.0, 0.03, 0.06, 0.09]) < 0.9 * usual
