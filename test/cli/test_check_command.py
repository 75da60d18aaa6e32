"""`agile-control check`, and the trajectory files through `sim`."""

import json

import pytest
from trajectory_files import helix_csv, saved

from agile_control.cli.main import main


@pytest.fixture
def run(tmp_path, capfd):
    def in_this_process(*arguments):
        status = main([*map(str, arguments), "--json", "--out", str(tmp_path / "out")])
        return status, json.loads(capfd.readouterr().out)

    return in_this_process


def test_check_gives_the_peaks_and_a_plot(run, tmp_path):
    status, result = run("check", "ellipse:v=10,a=20", "--offset", "-1,0,2", "--laps", 2)
    assert (status, result["violations"]) == (0, [])
    assert [
        result[name] for name in ("duration", "max_speed", "max_acceleration")
    ] == pytest.approx([6.283, 10, 20], abs=1e-3)
    assert result["extent"]["min"] == pytest.approx([-6, -5, 7], abs=1e-3)
    assert "Rotor thrusts" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_check_says_when_a_limit_is_broken_and_which_time_scale_mends_it(run):
    status, result = run("check", "track:vertical-loop-c", "--laps", 1, "--time-scale", 0.95)
    assert status == 1
    # The lap starts and ends at the bottom, where the thrust is greatest.
    first, last = result["violations"]
    assert (first["limit"], first["start"]) == ("vehicle.thrust_max", 0)
    assert last["end"] == pytest.approx(result["duration"])
    assert (
        run("check", "track:vertical-loop-c", "--time-scale", result["feasible_time_scale"])[0] == 0
    )


def test_check_fails_a_trajectory_that_leaves_the_geofence(run):
    fence = ["--set", "safety.fence_min=[-3,-3,0]", "--set", "safety.fence_max=[3,3,3]"]
    status, result = run("check", "track:loop-a", *fence)
    assert status == 1
    assert "leaves the geofence" in result["geofence"]
    assert result["feasible_time_scale"] is None


def test_the_time_scale_is_the_fastest_that_the_fence_accepts(run):
    lap = ["ellipse:v=10,a=20", "--laps", 1, "--controller", "dfbc"]
    lap += ["--set", "safety.fence_min=[-6,-6,0]", "--set", "safety.fence_max=[6,6,8]"]
    status, result = run("check", *lap)
    assert (status, result["violations"]) == (1, [])
    scale = result["feasible_time_scale"]
    assert run("check", *lap, "--time-scale", 0.99 * scale)[1]["geofence"]
    flight = run("sim", *lap, "--time-scale", scale, "--duration", 0.5)
    assert flight[1]["outcome"] == "completed"


def test_check_names_the_line_of_a_bad_file(run, tmp_path):
    status, result = run("check", saved(tmp_path, helix_csv()[:-14]))
    assert status == 2
    assert "lap.csv, line 202" in result["error"]


@pytest.mark.slow
@pytest.mark.parametrize(("controller", "allowed"), [("nmpc", 0.03), ("dfbc", 0.04)])
@pytest.mark.parametrize("name", ["togt_traj", "togt_refined_traj", "crazyswarm_figure8"])
def test_a_real_file_flies_unedited(run, shared, name, controller, allowed):
    path = shared / "data" / "trajectories" / f"{name}.csv"
    status, result = run("sim", path, "--controller", controller)
    assert (status, result["outcome"]) == (0, "completed")
    assert result["position_rmse"] < allowed
