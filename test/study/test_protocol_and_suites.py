"""What the studies fly, and how a flight is scored."""

import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from agile_control.cli import study as command
from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.study import published
from agile_control.study.conditions import all_conditions, paper_conditions
from agile_control.study.protocol import Score, Trial, heading_errors, score_trial
from agile_control.study.results import flight_rows, pooled
from agile_control.study.store import trial_key
from agile_control.study.suites import SUITES, Setup, cases_for

PAPER, DEFAULT = load_config(preset="paper"), load_config()
MEASURES = [f"{of}_rmse_{figure}" for of in ("position", "heading") for figure in ("mean", "sd")]
MEASURES += ["crash_percent"]
CIRCLE = "ellipse:plane=horizontal,v=10,a=20,n=1"


def cases(suite, config=PAPER, **choices):
    return cases_for([suite], Setup(config, PAPER, **choices))


def test_the_ellipses_split_as_in_the_paper():
    assert (len(published.ellipses(True)), len(published.ellipses(False))) == (76, 68)
    assert published.Ellipse("horizontal", 5, 20, 40).feasible
    assert not published.Ellipse("horizontal", 5, 15, 40).feasible


def test_the_published_figures_are_the_papers(shared):
    with (shared / "paper" / "robustness.csv").open() as file:
        rows = list(csv.DictReader(file))
    ours = published.FIGURES["robustness"]
    assert len(rows) == sum(map(len, ours.values())) == 80
    for row in rows:
        figures = ours[row["condition"]][f"{row['controller']}+{row['inner_loop']}"]
        assert figures == [float(row[name]) for name in MEASURES]


def test_robustness_flies_every_published_row_on_all_76_ellipses():
    found = cases("robustness")
    assert {(c.condition, f"{c.config.controller}+{c.config.inner_loop}") for c in found} == {
        (condition, method)
        for condition, methods in published.FIGURES["robustness"].items()
        for method in methods
    }
    assert {len(case.trials) for case in found} == {76}


def test_realistic_flies_all_19_tracks_with_the_ekf_over_five_seeds():
    feasible, infeasible = cases("realistic", DEFAULT, controllers=["nmpc"])
    assert (len(feasible.trials), len(infeasible.trials)) == (16 * 5, 3 * 5)
    assert {(trial.state, trial.seed) for trial in feasible.trials} == {
        ("ekf", n) for n in range(5)
    }


def test_no_condition_tells_the_controller():
    hidden = {"plant", "simulation", "sensors"}
    conditions = [
        *paper_conditions(PAPER.vehicle).values(),
        all_conditions(PAPER.vehicle)["realistic"],
    ]
    for condition in conditions:
        changed = PAPER.updated(condition.overrides)
        assert changed.model_dump(exclude=hidden) == PAPER.model_dump(exclude=hidden)
    assert len({repr(condition) for condition in conditions}) == 21


def test_conditions_change_the_plant_as_the_protocol_says():
    def plant(name):
        return PAPER.updated(paper_conditions(PAPER.vehicle)[name].overrides).plant_vehicle()

    nominal = PAPER.vehicle
    assert plant("ct-30").thrust_coefficient == pytest.approx(0.7 * nominal.thrust_coefficient)
    assert plant("ct-30").speed_max == pytest.approx(nominal.speed_max)
    assert plant("mass+30").mass == pytest.approx(0.975)
    assert plant("mass+30").inertia == nominal.inertia
    assert plant("cog15").centre_of_gravity == pytest.approx((0.021, 0, 0))
    assert (*plant("drag+100").drag, plant("drag+100").lift) == pytest.approx(
        (0.52, 0.56, 0.84, 0.02)
    )
    wrong = PAPER.updated(all_conditions(nominal)["realistic"].overrides).plant_vehicle()
    assert (wrong.motor_time_constant, wrong.rotor_inertia) == pytest.approx((0.039, 5e-6))


@pytest.mark.parametrize("suite", list(command.SUITES))
def test_every_row_of_a_suite_is_a_different_flight_with_a_name_of_its_own(suite):
    found = cases(suite, DEFAULT, every=200)
    names = {(case.condition, case.config.controller, case.config.inner_loop) for case in found}
    assert len(found) == len(names) == len({trial_key(case.trials[0]) for case in found})
    assert list(SUITES) == list(command.SUITES)


def test_suites_share_their_identical_flights():
    feasible, robustness = (
        {trial_key(case.trials[0]) for case in cases(suite, every=200)}
        for suite in ("feasible", "robustness")
    )
    assert feasible < robustness


def test_a_sweep_of_the_tilt_frequency_keeps_the_damping_and_leaves_yaw():
    (case,) = cases("gains", controllers=["dfbc"], conditions=["tilt*2"])
    assert (case.config.dfbc.tilt_gain, case.config.dfbc.rate_gain) == (600, (40, 40, 8))


def test_an_unknown_condition_is_refused_with_the_nearest():
    with pytest.raises(InputError, match=r"mass\+30"):
        cases("robustness", conditions=["mass30"])


def test_a_vehicle_too_weak_for_one_condition_can_fly_the_others():
    weak = PAPER.updated({"vehicle.thrust_max": 2.3})
    with pytest.raises(InputError, match=r"under mass\+30.*--condition"):
        cases("robustness", weak)
    assert len(cases("robustness", weak, conditions=["cog10"])) == 4


def test_heading_error_is_the_twist_about_body_z_at_any_attitude():
    reference = Rotation.random(50, random_state=1)
    twists = np.linspace(-3, 3, 50)
    true = reference * Rotation.from_rotvec(np.outer(twists, [0, 0, 1]))
    true *= Rotation.from_rotvec([0.3, -0.4, 0])
    quaternions = [np.roll(rotation.as_quat(), 1, axis=1) for rotation in (reference, true)]
    np.testing.assert_allclose(heading_errors(*quaternions), twists, atol=1e-9)
    np.testing.assert_allclose(heading_errors(quaternions[0], -quaternions[1]), twists, atol=1e-9)


def test_a_flight_is_scored_for_20_seconds_against_the_papers_formula(monkeypatch):
    def fly_and_note(*arguments, watch, **options):
        def both(lockstep):
            positions.append(lockstep.world.plant.position.copy())
            watch(lockstep)

        return fly(*arguments, watch=both, **options)

    positions = []
    monkeypatch.setattr("agile_control.study.protocol.fly", fly_and_note)
    score = score_trial(Trial(PAPER.updated({"controller": "dfbc"}), CIRCLE))
    phase = 2 * np.arange(6000) / 300
    circle = np.column_stack([5 * np.sin(phase), 5 * np.cos(phase), np.full(6000, 5)])
    errors = np.linalg.norm(positions[:6000] - circle, axis=1)
    assert errors[0] < 1e-9
    assert score.position_rmse == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-6)


def test_a_crash_scores_5_metres_and_90_degrees_and_counts_in_the_mean():
    config = PAPER.updated({"controller": "dfbc"})
    crash = score_trial(Trial(config, CIRCLE, (parse_fault("force@1:100"),)))
    assert (crash.outcome, crash.position_rmse, crash.heading_rmse_deg) == ("crashed", 5, 90)
    case = cases("infeasible", controllers=["dfbc"], every=34)[0]
    row = pooled(flight_rows(case, [crash, Score("completed", "", 1.0, 10.0)]))
    assert [row[name] for name in MEASURES] == [3, 2, 50, 40, 50]
    assert (row["position_rmse_without_crashes"], row["published_position_rmse"]) == (1, 0.77)


def test_lab_flies_both_presets_and_a_calibration_from_the_ground_with_a_build_for_each_seed():
    found = {case.condition: case.trials for case in cases("lab", DEFAULT, controllers=["dfbc"])}
    assert list(found) == ["lab/unpacked", "lab/calibrated", "lab/paper-preset", "lab-infeasible"]
    assert [len(trials) for trials in found.values()] == [80, 80, 80, 15]
    assert [trials[0].config.sample_rate for trials in found.values()] == [500, 500, 300, 500]
    assert {
        (trial.config.simulation.world, trial.state, trial.start, trial.config.simulation.lab.build)
        for trials in found.values()
        for trial in trials
    } == {("lab", "ekf", "ground", build) for build in range(5)}


def test_lab_keeps_the_build_that_a_file_was_calibrated_on():
    calibrated = DEFAULT.updated({"estimator.imu_position": [0.01, 0, 0]})
    trials = cases("lab", calibrated, every=16)[0].trials
    assert {trial.config.simulation.lab.build for trial in trials} == {0}


def test_a_flight_from_the_ground_is_scored_on_its_tracking_alone():
    """A shift by one tick would cost 15 mm, and scoring the brake metres."""
    config = DEFAULT.updated({"controller": "dfbc", "trajectory.laps": 1})
    score = score_trial(Trial(config, "track:lemniscate-a", state="ekf", start="ground"))
    assert score.outcome == "completed" and 0 < score.position_rmse < 0.005


@pytest.mark.parametrize("changed", ["lap.csv", "lap.track.yaml"])
def test_a_changed_trajectory_or_track_file_is_another_flight(tmp_path, monkeypatch, changed):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "lap.csv").write_text("t,x,y,z\n0,0,0,1\n1,1,0,1\n")
    before = trial_key(Trial(DEFAULT, "~/lap.csv"))
    (tmp_path / changed).write_text("something else")
    assert trial_key(Trial(DEFAULT, "~/lap.csv")) != before
