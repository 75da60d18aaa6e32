"""A flight is credited to a controller only if that controller flew it."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control import loading
from agile_control.core.messages import RotorCommand, ThrustCommand, topics
from agile_control.core.messages.status import Status
from agile_control.logs import Recorder, journal
from agile_control.logs.bag import Bag
from agile_control.logs.relief import relief
from agile_control.logs.score import ending_of
from agile_control.study.campaign import Sortie, judge

EXAMPLE = Path(__file__).parents[2] / "examples" / "my_controller.py"
CIRCLE = "ellipse:plane=horizontal,v=3,a=4,n=1"
FAILING = """
class Failing(MyController):
    calls = 0

    def update(self, state, reference):
        self.calls += 1
        if self.calls == 51:
            {line}
        return super().update(state, reference)
"""


def failing(folder, line="raise RuntimeError('broken')"):
    (folder / "mine.py").write_text(EXAMPLE.read_text() + FAILING.format(line=line))
    return f"{folder}/mine.py:Failing"


def test_a_class_that_raises_in_the_take_off_is_relieved_in_sim_and_in_its_bag(cli, tmp_path):
    run = cli("sim", CIRCLE, "--duration=0.5", "--controller", failing(tmp_path), "--out=run")
    assert run.returncode == 1 and "not the controller's own" in run.stdout
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["outcome"] == "relieved" and "RuntimeError: broken" in summary["reason"]
    assert summary["fallback_duration"] > summary["track_duration"] > 0
    assert "Outcome relieved" in (tmp_path / "run" / "report.html").read_text()
    assert json.loads(cli("analyze", "run", "--json").stdout)["outcome"] == "relieved"


def test_a_study_gives_a_relieved_class_no_error_and_exits_1(cli, tmp_path):
    words = ["study", "tracks", "--condition=baseline", "--every=16", "--out=study"]
    run = cli(*words, "--controller", failing(tmp_path, "return [np.nan] * 4"))
    assert run.returncode == 1 and "1 relieved" in run.stdout and "5.000" not in run.stdout
    (row,) = json.loads((tmp_path / "study" / "results.json").read_text())["rows"]
    assert (row["completed"], row["relieved"], row["position_rmse_without_crashes"]) == (0, 1, None)
    with (tmp_path / "study" / "flights.csv").open() as file:
        assert [flight["outcome"] for flight in csv.DictReader(file)] == ["relieved"]
    assert "(1 relieved, of 1)" in (tmp_path / "study" / "report.html").read_text()


def test_a_campaign_fails_a_class_that_raises_among_other_faults(tmp_path):
    loading.load(name := failing(tmp_path))
    verdict = judge(load_config(), Sortie(0, CIRCLE, ("mocap-sign@0",), {"controller": name}))
    assert (verdict.outcome, verdict.failures) == ("relieved", ["controller relieved"])


def test_a_bridged_solve_is_completed_and_shown(cli):
    words = ["sim", CIRCLE, "--duration=1", "--start=reference", "--fault=solver-nan@0.5+0.01"]
    run = cli(*words, "--json")
    summary = json.loads(run.stdout)
    assert (run.returncode, summary["outcome"]) == (0, "completed")
    assert 0.05 < summary["fallback_duration"] < 0.12 and "DFBC flew" in run.stderr


@pytest.mark.parametrize(("apart", "is_relieved"), [(1.0, True), (6.0, False)])
def test_bridges_add_up_only_if_they_come_close_together(apart, is_relieved):
    assert bool(relief(False, apart * np.arange(9), np.full(9, 0.1), [])) == is_relieved


@pytest.mark.parametrize(
    ("controller", "flag", "silent", "outcome"),
    [
        ("nmpc", "airborne", 0, "completed"),
        ("nmpc", "fallback", 0, "relieved"),
        ("nmpc", "gentle", 0, "relieved"),
        ("dfbc", "gentle", 0, "completed"),
        ("nmpc", "airborne", 90, "completed"),
        ("mine.py:Mine", "airborne", 5, "completed"),
        ("mine.py:Mine", "airborne", 90, "relieved"),
    ],
)
def test_the_commands_in_a_bag_overrule_its_runner(tmp_path, controller, flag, silent, outcome):
    with Recorder(tmp_path, load_config()) as recorder:
        recorder.write(topics.STATUS, Status(controller=controller))
        for tick in range(500):
            stamp = 1 + tick / 500
            if not 100 <= tick < 100 + silent:
                command = ThrustCommand(stamp, armed=True, **{flag: True})
                recorder.write(topics.THRUST_COMMAND, command)
            answer = RotorCommand(stamp, armed=True, command_stamp=command.stamp)
            recorder.write(topics.ROTOR_COMMAND, answer)
        recorder.write(topics.JOURNAL, journal.end(2.0, "completed", 1.0))
    assert ending_of(Bag(tmp_path))["outcome"] == outcome
