"""Whole flights in one process, and the `sim` command."""

import json

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly

CIRCLE = "ellipse:plane=horizontal,v=5,a=10,n=1"
LOOP = "ellipse:plane=vertical,v=10,a=20,n=1"


def on_the_circle(faults=(), watch=None, **overrides):
    config = load_config(overrides={"controller": "dfbc", **overrides})
    trajectory = load_trajectory(CIRCLE, config, duration=2, ground=False)
    faults = [parse_fault(text) for text in faults]
    return fly(config, trajectory, faults=faults, start="reference", state="truth", watch=watch)


def assert_flown_from_ground_to_ground(process, folder):
    assert process.returncode == 0, process.stderr
    summary = json.loads(process.stdout)
    assert summary["outcome"] == "completed"
    assert summary["position_rmse"] < 0.15
    modes = [event["mode"] for event in summary["events"]]
    assert modes.index("takeoff") < modes.index("track") < modes.index("land")
    heights = np.loadtxt(folder / "flight.csv", delimiter=",", skiprows=1, usecols=4)
    assert abs(heights[0]) < 0.01 and abs(heights[-1]) < 0.01
    return summary


@pytest.mark.parametrize("controller", ["nmpc", "dfbc"])
def test_flies_a_vertical_loop_without_hitting_the_ground(cli, tmp_path, controller):
    process = cli(
        "sim", LOOP, "--duration", 4, "--controller", controller, "--out", "run", "--json"
    )
    assert_flown_from_ground_to_ground(process, tmp_path / "run")


@pytest.mark.parametrize("controller", ["nmpc", "dfbc"])
def test_flies_a_real_race_lap(cli, tmp_path, shared, controller):
    lap = shared / "data" / "trajectories" / "togt_traj.csv"
    process = cli("sim", lap, "--controller", controller, "--out", "run", "--json")
    assert assert_flown_from_ground_to_ground(process, tmp_path / "run")["max_speed"] > 18


def test_one_seed_gives_one_flight_and_another_seed_another(cli, tmp_path):
    for name, seed in (("first", 3), ("again", 3), ("other", 4)):
        short = ("--start", "reference", "--duration", 1, "--set", "simulation.gust=1")
        assert cli("sim", CIRCLE, *short, "--seed", seed, "--out", name).returncode == 0
    first, again, other = (
        (tmp_path / name / "flight.csv").read_bytes() for name in ("first", "again", "other")
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fault", "controller-kill@1"], "use `fly`"),
        (["--fault", "mocap-jump@1", "--state", "truth"], "does nothing with --state truth"),
        (["--duration", "0"], "at least a millisecond"),
    ],
)
def test_a_flight_that_makes_no_sense_is_refused_and_leaves_nothing(
    cli, tmp_path, options, message
):
    process = cli("sim", CIRCLE, *options)
    assert process.returncode == 2
    assert message in process.stderr and "Traceback" not in process.stderr
    assert not list(tmp_path.iterdir())


def test_a_fall_after_the_link_is_lost_ends_as_a_crash():
    config = load_config(overrides={"controller": "dfbc"})
    trajectory = load_trajectory(CIRCLE, config, duration=2)
    flight = fly(config, trajectory, faults=[parse_fault("link-loss@0.5")])
    assert flight.outcome == "crashed" and "hit the ground" in flight.reason


def test_a_vehicle_far_off_balance_takes_off_nearly_level():
    config = load_config(overrides={"controller": "dfbc", "plant.centre_of_gravity": [0.021, 0, 0]})
    tilts = []

    def watch(lockstep):
        if lockstep.pilot.mode == "takeoff":
            tilts.append(2 * np.arcsin(np.hypot(*lockstep.world.plant.attitude[1:3])))

    flight = fly(config, load_trajectory(CIRCLE, config, duration=0.5), watch=watch)
    assert flight.outcome == "completed"
    assert np.degrees(max(tilts)) < 15


def test_a_start_on_the_reference_tracks_from_the_first_tick():
    modes = []
    flight = on_the_circle(watch=lambda lockstep: modes.append(lockstep.pilot.mode))
    assert flight.outcome == "completed"
    assert len(modes) == 1000 and set(modes[1:]) == {"track"}


def test_straying_from_the_reference_with_no_floor_is_a_crash():
    flight = on_the_circle(["force@0:100"], **{"safety.guards": False})
    assert flight.outcome == "crashed" and "outside the reference's bounds" in flight.reason


def test_a_late_state_is_the_truth_of_that_long_ago_with_its_own_stamp():
    truths, seen = {}, []

    def watch(lockstep):
        truths[lockstep.world.stamp] = lockstep.world.plant.position.copy()
        state = lockstep.pilot.state
        seen.append((state.stamp, state.valid_at, state.position.copy()))

    late = {"simulation.state_delay": 0.03, "features.delay_compensation": False}
    on_the_circle(watch=watch, **late)
    for stamp, valid_at, position in seen[20:]:
        assert stamp - valid_at == pytest.approx(0.03)
        np.testing.assert_array_equal(position, truths[valid_at])
