"""A whole lap through the real drivers, on boards with throttle-driven motors."""

import json

import pytest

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
