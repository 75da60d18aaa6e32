"""acados must not print from the control loop."""

import ctypes
import math
import time

import pytest

from agile_control.config import load_config
from agile_control.control.nmpc import Nmpc
from agile_control.control.plan import Segment
from agile_control.control.reference import Reference
from agile_control.core.model.belief import BELIEF, STATE, as_filed
from agile_control.planning.planner import Planner
from agile_control.reference.transitions import at_rest, hold


@pytest.mark.parametrize("try_unconstrained", [False, True])
@pytest.mark.parametrize(
    ("in_state", "in_belief"),
    [({"body_rate": 1e30}, {}), ({"position": math.nan}, {}), ({}, {"force": math.nan})],
)
def test_a_failed_qp_prints_nothing_and_the_next_solve_succeeds(
    capfd, try_unconstrained, in_state, in_belief
):
    config = load_config(overrides={"nmpc.try_unconstrained": try_unconstrained})
    reference = Reference()
    nmpc, belief = Nmpc(config), as_filed(config.vehicle)
    reference.follow([Segment(0.0, Planner(config).plan(hold(at_rest(0.0))))])
    state = STATE.pack(attitude=[1, 0, 0, 0], thrusts=config.vehicle.hover_thrust)
    began = time.monotonic()
    assert nmpc.solve(state, belief, reference)
    assert 0 < nmpc.solve_time < time.monotonic() - began
    hovering = nmpc.thrusts
    absurd = state + STATE.pack(**in_state), belief + BELIEF.pack(**in_belief)
    assert not nmpc.solve(*absurd, reference)
    assert nmpc.solve(state, belief, reference)
    assert nmpc.thrusts.tolist() == hovering.tolist()
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out == ""
