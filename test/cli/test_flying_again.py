"""`sim RUN` flies what the first command did, with the options that are added to it."""

import json
from pathlib import Path

import pytest
from recorded_flights import VERSION_1_BAG, command

from agile_control.sim.faults import CATALOGUE, parse_fault

TEMPLATE = f"{Path(__file__).parents[2]}/examples/my_controller.py:MyController"
FIRST = ["--controller=dfbc", "--start=reference", "--seed=4", "--fault=force@0.1+0.2:2"]
FIRST += ["--set=dfbc.yaw_gain=20", "--offset=1,0,0", "--duration=0.5"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    command("sim", *FIRST, "--out", folder)
    return folder


@pytest.mark.parametrize("more", [[], ["--set=dfbc.tilt_gain=60"], ["--state=truth"]])
def test_it_is_the_first_command_with_more_options(run, tmp_path, more):
    command("sim", run, *more, "--out", tmp_path / "again")
    command("sim", *FIRST, *more, "--out", tmp_path / "typed")
    again, typed = ((tmp_path / name / "flight.csv").read_bytes() for name in ("again", "typed"))
    assert again == typed
    assert (again == (run / "flight.csv").read_bytes()) == (not more)


def test_its_faults_can_be_dropped_and_its_trajectory_slowed_and_moved(run, tmp_path):
    options = "--fault=none", "--time-scale=2", "--offset=3,0,0"
    _, summary = command("sim", run, *options, "--out", tmp_path)
    first = json.loads((run / "summary.json").read_text())
    assert summary["planned_duration"] == pytest.approx(2 * first["planned_duration"], abs=0.05)
    assert summary["position_rmse"] < first["position_rmse"]
    starts = [(f / "flight.csv").read_text().splitlines()[1].split(",")[2] for f in (run, tmp_path)]
    assert float(starts[1]) - float(starts[0]) == pytest.approx(2)
    assert "name the trajectory itself" in command("sim", run, "--laps=2")[1]["error"]


def test_a_controller_that_only_the_bag_names_is_not_imported(run, tmp_path):
    command("sim", run, "--controller", TEMPLATE, "--set=link.protocol=mavlink", "--out", tmp_path)
    header = (tmp_path / "report.html").read_text().partition("</header>")[0]
    assert "MyController + the board&#x27;s rate loop" in header and "INDI" not in header
    status, result = command("sim", tmp_path, "--set=dfbc.yaw_gain=9")
    assert (status, "name it with --controller" in result["error"]) == (2, True)


def test_a_bag_of_the_first_release_is_flown_again(tmp_path):
    _, summary = command("sim", VERSION_1_BAG, "--fault=none", "--out", tmp_path)
    assert (summary["outcome"], summary["flown_share"]) == ("completed", 1)


def test_every_fault_is_written_as_it_is_read():
    for name in CATALOGUE:
        for fault in map(parse_fault, (f"{name}@1e-7", f"{name}@2+0.25")):
            assert parse_fault(str(fault)) == fault
