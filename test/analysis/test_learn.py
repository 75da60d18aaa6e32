"""`learn` makes the next flight of a lap better, and what it learned is flown and replayed."""

import numpy as np
import pytest
from recorded_flights import command, record

from agile_control.analysis.learn.laps import laps_of
from agile_control.config import load_config
from agile_control.control.plan import ROW
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.logs.score import summarise
from agile_control.planning.planner import Planner
from agile_control.racing.planner import default_margin
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.flatness import flat_states, states_of

TRACK = """\
start: [0, 0, 2]
finish: [0, 4, 2]
gates:
  - {position: [5, 0, 2], radius: 0.3}
  - {position: [5, 4, 3], radius: 0.3}
"""
# A wind that the model has no term for, and too short a flight for a refit.
WINDY = {"simulation.wind": [3, 2, 0], "plant.lift": 0.02}


def rmse(folder):
    return summarise(RecordedFlight(Bag(folder)))["position_rmse"]


def learned_and_flown(folder, settings, *options):
    """Learn from the flight in `first`, and fly what came of it."""
    status, result = command("learn", folder / "first", *options, "--out", folder)
    assert status == 0
    base = load_config(overrides={"controller": "dfbc", **settings})
    config = load_config([folder / "vehicle.yaml"], base=base).model_dump(mode="json")
    record(folder / "second", config, spec=str(folder / "trajectory.csv"), duration=None)
    return result


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    folder = tmp_path_factory.mktemp("race")
    (folder / "track.yaml").write_text(TRACK)
    first = command("plan", folder / "track.yaml", "--margin", 0.1, "--out", folder / "plan")[1]
    record(folder / "first", WINDY, spec=first["trajectory"], duration=None)
    return folder, first, learned_and_flown(folder, WINDY)


def test_a_race_gets_quicker_and_more_exact_through_the_same_gates(race):
    folder, first, result = race
    assert result["duration"] < first["duration"]
    assert rmse(folder / "second") < rmse(folder / "first")
    # The aim fades in and out at the ends, which are much of so short a race.
    before, after = (laps_of(Bag(folder / run))[0].errors[120:-80] for run in ("first", "second"))
    assert np.linalg.norm(after) < 0.7 * np.linalg.norm(before)
    assert 0.4 < result["expected_rmse"] / rmse(folder / "second") < 2.5
    assert len(load_trajectory(folder / "trajectory.csv").track.gates) == 2


def test_a_learned_flight_is_replayed_exactly(race, tmp_path):
    status, result = command("replay", race[0] / "second", "--out", tmp_path)
    assert (status, result["max_command_difference"]) == (0, 0)


def test_the_correction_is_kept_whole_and_only_at_the_pace_that_it_was_learned_for(race):
    trajectory = load_trajectory(race[0] / "trajectory.csv")
    again = Trajectory.from_bytes(trajectory.to_bytes())
    assert np.array_equal(again.correction.coefficients, trajectory.correction.coefficients)
    assert trajectory.slowed(1.2).correction is None


def test_a_lap_with_no_gates_is_slowed_only_where_the_thrust_falls_short(tmp_path):
    spec, weak = "track:lemniscate-b", {"vehicle.thrust_max": 6.9}
    record(tmp_path / "first", weak, spec=spec, duration=3.5)
    result = learned_and_flown(tmp_path, weak)
    config = load_config([tmp_path / "vehicle.yaml"])
    slower = load_trajectory(tmp_path / "trajectory.csv", config)
    assert flat_states(slower, slower.times(0.01), config.vehicle).thrusts.max() < 6.9
    assert 3.5 < result["duration"] < 4.0
    assert rmse(tmp_path / "second") < 0.6 * rmse(tmp_path / "first")
    end = load_trajectory(spec, duration=3.5).sample([3.5])[0, :3]
    assert slower.sample([99])[0, :3] == pytest.approx(end, abs=0.002)


def corrected_circle(folder, size):
    times = np.linspace(0, 3, 301)
    path = np.c_[2 * np.cos(2 * times), 2 * np.sin(2 * times), 2 + 0 * times]
    header = "t,p_x,p_y,p_z,learned_x,learned_y,learned_z"
    rows = np.c_[times, path, size * np.sin(np.outer(times, [5, 4, 6]))]
    np.savetxt(folder / "lap.csv", rows, delimiter=",", header=header, comments="")
    return load_trajectory(folder / "lap.csv")


def test_a_plan_tilts_as_its_corrected_path_needs_and_is_scored_on_the_path(tmp_path):
    config, trajectory = load_config(), corrected_circle(tmp_path, 0.03)
    plan = Planner(config).plan(trajectory)
    assert plan.wanted[:, ROW.position] == pytest.approx(
        trajectory.sample(trajectory.times(0.005))[:, :3]
    )
    table, wanted = plan.table[60:-60], plan.wanted[60:-60]
    needed = states_of(table[:, :18], False, config.vehicle)
    for found, right, plain in (
        (table[:, ROW.body_rate][:, :2], needed.body_rate[:, :2], wanted[:, ROW.body_rate][:, :2]),
        (table[:, ROW.thrusts], needed.thrusts, wanted[:, ROW.thrusts]),
    ):
        assert np.std(found - right) < 0.3 * np.std(plain - right)


def test_a_correction_that_is_too_large_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line \d+: the learned correction is over the limit"):
        corrected_circle(tmp_path, 0.5)


def test_a_crash_is_not_learned_from(tmp_path):
    record(
        tmp_path,
        {"plant.thrust_max": 1.9, "safety.protection": False},
        spec="track:loop-b",
        duration=4.0,
    )
    status, result = command("learn", tmp_path, "--out", tmp_path / "out")
    assert (status, "it crashed" in result["error"]) == (2, True)


def test_a_plan_keeps_its_margin_below_the_thrust_that_is_sure():
    config = load_config(overrides={"vehicle.thrust_sure": 6.8})
    assert (1 - default_margin(config)) * 8.5 == pytest.approx(
        (1 - default_margin(load_config())) * 6.8
    )


def test_flights_of_two_laps_are_not_learned_from_as_one(race, tmp_path):
    record(tmp_path / "other", spec="track:loop-a", duration=1.0)
    status, result = command(
        "learn", tmp_path / "other", race[0] / "first", "--out", tmp_path / "out"
    )
    assert (status, "not the same lap" in result["error"]) == (2, True)
    assert not (tmp_path / "out").exists()
