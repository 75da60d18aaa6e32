"""Running a study: its files, resuming, failures, Dask, and the verdicts."""

import csv
import json
import multiprocessing
import shutil
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait
from pathlib import Path

import pytest
from scipy.stats import ttest_rel

import agile_control
from agile_control.config import load_config
from agile_control.errors import SetupError
from agile_control.study import output, paired, store, workers
from agile_control.study.findings import judge
from agile_control.study.protocol import Score, Trial, score_trial
from agile_control.study.results import case_rows, flight_rows, pooled
from agile_control.study.runner import run_cases
from agile_control.study.store import Store, trial_key
from agile_control.study.suites import SUITES, Case, Setup, cases_for

pytestmark = pytest.mark.slow

PAPER = load_config(preset="paper", overrides={"controller": "dfbc"})
MEASURES = [f"{of}_rmse_{figure}" for of in ("position", "heading") for figure in ("mean", "sd")]
MEASURES += ["crash_percent"]
SMALL = ("study", "feasible", "--preset", "paper", "--controller", "dfbc", "--json")


def test_a_study_writes_its_tables_and_resumes_after_an_interruption(cli, tmp_path):
    first = cli(*SMALL, "--every=26", "--out", "study", "--jobs", 1)
    assert first.returncode == 0, first.stderr
    (row,) = json.loads(first.stdout)["rows"]
    assert list(row)[:9] == ["condition", "controller", "inner_loop", *MEASURES, "flights"]
    assert (row["flights"], row["crash_percent"], row["published_position_rmse"]) == (3, 0, 0.085)
    with (tmp_path / "study" / "flights.csv").open() as file:
        errors = [float(flight["position_rmse"]) for flight in csv.DictReader(file)]
    assert sum(errors) / 3 == pytest.approx(row["position_rmse_mean"], rel=1e-5)

    (saved,) = (tmp_path / "study" / "saved-flights").iterdir()
    saved.write_bytes(saved.read_bytes()[:-20])
    resumed = cli(*SMALL, "--every=26", "--out", "study", "--jobs", 1)
    assert "3 flights, 2 of them saved" in resumed.stderr
    assert json.loads(resumed.stdout)["rows"] == [row]
    assert len(Store(saved.parent).scores) == 3
    assert (tmp_path / "study" / "earlier-1" / "report.html").exists()


def test_changed_configuration_or_code_never_reuses_a_flight(tmp_path, monkeypatch):
    key = trial_key(Trial(PAPER, "track:loop-a"))
    assert key != trial_key(Trial(PAPER.updated({"dfbc.yaw_gain": 4}), "track:loop-a"))
    Store(tmp_path / "saved").add(key, Score("completed"))

    copy = tmp_path / "agile_control"
    ignored = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(Path(agile_control.__file__).parent, copy, ignore=ignored)
    monkeypatch.setattr(agile_control, "__file__", str(copy / "__init__.py"))
    monkeypatch.setattr(store, "code_fingerprint", store.code_fingerprint.__wrapped__)
    assert key in Store(tmp_path / "saved").scores
    with (copy / "control" / "dfbc.py").open("a") as source:
        source.write("# changed\n")
    assert Store(tmp_path / "saved").scores == {}


def test_a_labs_geofence_and_trajectory_options_do_not_change_a_study(cli, tmp_path):
    (tmp_path / "lab.yaml").write_text(
        "safety: {fence_min: [-3, -3, 0], fence_max: [3, 3, 3]}\ntrajectory: {time_scale: 2}"
    )
    plain, in_lab = (cli(*SMALL, "--every", 76, *more) for more in ((), ("--config", "lab.yaml")))
    assert "ignores safety.fence_min, safety.fence_max, trajectory.time_scale" in in_lab.stderr
    assert "1 of them saved" in in_lab.stderr
    assert json.loads(in_lab.stdout)["rows"] == json.loads(plain.stdout)["rows"]


def test_the_report_warns_when_the_simulated_vehicle_differs_from_its_file(tmp_path):
    _, results = made_up_results(["feasible"], as_in_the_paper)
    for plant in ({}, {"mass": 0.9}):
        output.write(tmp_path, results, Setup(PAPER.updated({"plant": plant}), PAPER), "paper")
        assert ("differs from its file" in (tmp_path / "report.html").read_text()) == bool(plant)


def test_the_store_drops_altered_lines_and_keeps_no_errors(tmp_path):
    saved = Store(tmp_path)
    saved.add("kept", Score("completed", "", 0.125))
    saved.add("altered", Score("completed", "", 0.25))
    saved.add("failed", Score("error", "it broke"))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes().replace(b"0.25", b"0.05") + b"\n[1]\n\xff\0\nnull")
    assert Store(tmp_path).scores == {"kept": Score("completed", "", 0.125)}


def test_a_task_that_raises_or_kills_its_process_costs_only_itself():
    tasks = ["1 / 0", "__import__('os')._exit(7)", "1", "2", "4"]
    answers = dict(workers.run(eval, tasks, 2, None))
    assert [type(answers[task]) for task in tasks[:2]] == [ZeroDivisionError, BrokenProcessPool]
    assert [answers[task] for task in tasks[2:]] == [1, 2, 4]


def test_a_computer_that_can_fly_nothing_ends_the_study_and_its_processes():
    lacks = "from agile_control.errors import SetupError; raise SetupError('install gcc')"
    with pytest.raises(SetupError, match="install gcc"):
        list(workers.run(exec, [lacks, "while True: pass"], 2, None))
    for process in multiprocessing.active_children():
        assert wait([process.sentinel], timeout=60)


def test_a_flight_that_raises_is_an_error_and_is_not_saved(tmp_path):
    case = Case(PAPER, "baseline", "feasible tracks", trials=(Trial(PAPER, "track:absent"),))
    flights = run_cases([case], Store(tmp_path), 1)
    assert pooled(flights)["errors"] == 1 and "absent" in flights[0]["reason"]
    assert Store(tmp_path).scores == {}


def test_two_dask_workers_give_the_scores_that_this_computer_gives(cli):
    distributed = pytest.importorskip("distributed")
    (case,) = cases_for(["feasible"], Setup(PAPER, PAPER, ["dfbc"], every=26))
    expected = pooled(flight_rows(case, [score_trial(trial) for trial in case.trials]))
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        process = cli(*SMALL, "--every=26", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 3
    assert process.returncode == 0, process.stderr
    assert json.loads(process.stdout)["rows"] == [expected]


def made_up_results(suites, error_of, every=40):
    setup = Setup(PAPER, PAPER, every=every)
    results = []
    for case in cases_for(suites, setup):
        error = error_of(case.condition, case.config.controller, case.config.inner_loop)
        score = (
            Score("completed", "", error, 1.0, 8.0) if error < 5 else Score("crashed", "<b>lost")
        )
        results += flight_rows(case, [score] * len(case.trials))
    return setup, results


def as_in_the_paper(condition, controller, inner_loop):
    if condition.startswith(("cog", "moment")) and inner_loop == "none":
        return 1.0
    if (condition, controller) == ("latency50", "nmpc") or condition.startswith("infeasible/"):
        return 5.0
    return 0.3 if "drag" in condition or (condition, controller) == ("infeasible", "dfbc") else 0.1


@pytest.mark.parametrize(
    ("suites", "error_of", "verdict"),
    [
        (["robustness", "ablations"], as_in_the_paper, "held"),
        (["robustness", "ablations"], lambda *_: 0.1, "not held"),
        (["feasible", "tracks"], as_in_the_paper, "not tested"),
    ],
)
def test_findings_hold_only_where_the_figures_show_them(suites, error_of, verdict):
    _, results = made_up_results(suites, error_of)
    findings = judge(case_rows(results))
    assert [finding["verdict"] for finding in findings] == [verdict] * 7


@pytest.mark.parametrize("error_of", [as_in_the_paper, lambda *_: 5.0])
def test_every_suite_has_its_part_of_the_report_even_if_all_flights_crash(cli, tmp_path, error_of):
    setup, results = made_up_results(list(SUITES), error_of)
    summary = output.write(tmp_path, results, setup, "paper")
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(output.FILES)
    page = (tmp_path / "report.html").read_text()
    assert all(f"<h2>{suite.capitalize()}</h2>" in page for suite in SUITES)
    assert "&lt;b&gt;lost" in page and "<b>lost" not in page
    assert "latency50" in output.describe(summary)
    kinds = ("position-error-without-crashes.pdf", "nmpc-indi-crashes")
    assert cli("export", ".", "--format=pdf", *(f"--only={kind}" for kind in kinds)).returncode == 0


def test_a_users_controller_is_studied_and_never_reused(cli, tmp_path):
    mine = tmp_path / "mine.py"
    shutil.copy(Path(__file__).parents[2] / "examples" / "my_controller.py", mine)
    study = ("study", "tracks", "--condition", "baseline", "--every", 16, "--json")
    first = cli(*study, "--controller", "mine.py:MyController")
    (row,) = json.loads(first.stdout)["rows"]
    assert (row["controller"], row["crash_percent"]) == ("mine.py:MyController", 0)
    assert Store(tmp_path / "runs" / "saved-flights").scores == {}
    trial = Trial(PAPER.updated({"controller": f"{mine}:MyController"}), "track:loop-a")
    before = trial_key(trial)
    mine.write_text(mine.read_text() + "# changed\n")
    assert trial_key(trial) != before


def test_controllers_are_compared_in_pairs_on_a_users_lap(cli, tmp_path):
    (tmp_path / "lap.csv").write_text("t,x,y,z\n0,0,0,0.5\n0.8,0.6,0.3,0.7\n1.6,1.2,0,0.5\n")
    mine = f"{Path(__file__).parents[2]}/examples/my_controller.py:MyController"
    short = ["sample_rate=250", "safety.takeoff_height=0.5", "safety.landing_speed=0.8"]
    options = ["--trajectory=lap.csv", "--seeds=2", "--jobs=1", *(f"--set={s}" for s in short)]
    done = cli("study", "--controller=dfbc", f"--controller={mine}", *options, "--out=s", "--json")
    (row,) = json.loads(done.stdout)["paired"]
    with (tmp_path / "s" / "flights.csv").open() as file:
        flights = list(csv.DictReader(file))
    assert [flight["seed"] for flight in flights] == ["0", "1", "0", "1"]
    errors = [float(flight["position_rmse"]) for flight in flights]
    mean, margin = row["position_rmse_difference"], row["position_rmse_margin"]
    expected = ttest_rel(errors[2:], errors[:2]).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx(expected, abs=1e-5)
    assert (row["controller"], row["baseline"], row["references"]) == (mine, "dfbc", "lap.csv")
    assert cli("export", "s", "--format=svg").returncode == 0
    assert "MyController" in (tmp_path / "s/figures/paired-differences.svg").read_text()


def test_a_controller_that_finishes_nothing_is_shown_as_lost(cli, tmp_path):
    setup, results = made_up_results(["compare"], lambda _, name, __: 0.1 + 5 * (name == "dfbc"))
    (row,) = output.write(tmp_path, results, setup, "paper")["paired"]
    assert (row["pairs"], row["position_rmse_difference"]) == (0, None)
    assert cli("export", ".", "--only=paired-differences.svg").returncode == 0
    assert "5 of 5 pairs lost" in (tmp_path / "figures/paired-differences.svg").read_text()


def test_a_pair_needs_both_flights_and_seeds_of_one_track_are_no_new_evidence():
    results = []
    for case in cases_for(["realistic"], Setup(PAPER, PAPER, conditions=["realistic"], every=6)):
        tracks = list(dict.fromkeys(trial.trajectory for trial in case.trials))
        is_second = case.config.controller == "dfbc"
        errors = [0.1 + is_second * 0.01 * tracks.index(t.trajectory) for t in case.trials]
        scores = [Score("completed", "", error, 1.0) for error in errors]
        results += flight_rows(case, [Score("crashed") if is_second else scores[0], *scores[1:]])
    (row,) = paired.rows(results)
    assert (row["flights"], row["pairs"], row["lost"], row["baseline_lost"]) == (15, 14, 1, 0)
    assert row["position_rmse_difference"] == pytest.approx(0.15 / 14)
    assert row["position_rmse_margin"] == pytest.approx(4.303 * 0.01 / 3**0.5, rel=1e-3)
