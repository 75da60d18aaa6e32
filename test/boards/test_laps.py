"""A whole lap through the real drivers, on boards with throttle-driven motors."""

import json

import numpy as np
import pytest
from link_helpers import board_config

from agile_control.analysis.feasibility import Feasibility
from agile_control.reference import load_trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.heading import twist
from agile_control.reference.yawing import MOST_LAG
from agile_control.sim.flight import fly

pytestmark = pytest.mark.slow

LAP = "ellipse:plane=horizontal,v=8,a=20,n=1", "--duration=2.6", "--controller=dfbc", "--json"
LOW = "--set=trajectory.offset=[0, 0, -4]"  # for a short landing
BETAFLIGHT = "--set=link.protocol=betaflight"
BOARDS = {
    "firmware": ["--set=link.simulated_board=firmware"],
    "betaflight": [BETAFLIGHT, "--set=link.betaflight.power_cut_fitted=true"],
    "mavlink": ["--set=link.protocol=mavlink"],
}


@pytest.mark.parametrize("board", BOARDS)
def test_a_lap_is_flown_from_the_ground_and_back(cli, board):
    result = cli("sim", *LAP, LOW, *BOARDS[board])
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert summary["outcome"] == "completed"
    assert summary["max_speed"] > 7.5
    assert summary["position_rmse"] < 0.05
    assert not [event for event in summary["events"] if "link" in event["reason"]]


@pytest.mark.ros
@pytest.mark.parametrize("board", ["betaflight", "mavlink"])
def test_a_board_that_answers_requests_flies_through_the_nodes_and_the_port(cli, tmp_path, board):
    (tmp_path / "hop.csv").write_text("t,x,y,z\n0,0,0,0.5\n0.6,0.1,0,0.5\n")
    short = ["sample_rate=250", "safety.takeoff_height=0.5", "safety.landing_speed=0.8"]
    options = ["--composed", "--controller=dfbc", "--json", *(f"--set={each}" for each in short)]
    result = cli("fly", "hop.csv", *options, *BOARDS[board])
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert summary["position_rmse"] < 0.05
    assert not [event for event in summary["events"] if "link" in event["reason"]]


def test_betaflight_without_a_power_cut_is_not_flown(cli):
    result = cli("sim", *LAP, BETAFLIGHT, "--set=sample_rate=250")
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["outcome"]) == (1, "refused")
    assert "link.betaflight.power_cut_fitted" in summary["reason"]


@pytest.mark.parametrize(("name", "keeps_up"), [("lemniscate-a", True), ("racing-track-a", False)])
def test_check_foresees_how_far_off_a_heading_is_flown(name, keeps_up):
    settings = {"trajectory.heading": "path", "sample_rate": 250}
    config = board_config("betaflight-rates", **settings)
    trajectory, attitudes = load_trajectory(f"track:{name}", config, duration=6), []
    keep = lambda lockstep: attitudes.append(lockstep.world.plant.attitude.copy())  # noqa: E731
    fly(config, trajectory, start="reference", state="truth", watch=keep)
    wanted = flat_states(trajectory, np.arange(1500) / 250, config.vehicle).attitude
    errors = twist(np.array(attitudes[:1500]))[0] - twist(wanted)[0]
    flown = np.degrees(np.abs(np.angle(np.exp(1j * errors)))).max()

    check = Feasibility(trajectory, config)
    assert check.feasible == (flown < MOST_LAG) == (not trajectory.notices) == keeps_up
    assert Feasibility(trajectory, board_config("ideal", **settings)).feasible
    if not keeps_up:
        assert max(breach.worst for breach in check.breaches) == pytest.approx(flown, rel=0.3)
        assert Feasibility(trajectory.slowed(check.time_scale), config).feasible
        assert check.fixed_heading_helps
