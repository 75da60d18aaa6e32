"""Replay reproduces a recording, shows what a change would do, and runs on foreign bags."""

import json
import shutil
import subprocess
import sys
from collections import deque
from copy import deepcopy

import numpy as np
import pytest
from recorded_flights import CIRCLE, command, record, rewrite

from agile_control.commander import ControllerStage, InnerStage, configure_request, follow_request
from agile_control.commander.requests import delay_request
from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.core.messages.status import Mode
from agile_control.estimation import Estimator
from agile_control.logs import Recorder, journal
from agile_control.logs.bag import Bag
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.lockstep import state_on_reference
from agile_control.sim.world import World


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run")).folder


def record_as_in_real_time(folder, faults=()):
    """Stages that run out of step: the controller is late and skips, and all miss samples."""
    config, random = load_config(), np.random.default_rng(1)
    trajectory = load_trajectory(CIRCLE, config, duration=2.0)
    world = World(config, 0, map(parse_fault, faults), start=state_on_reference(trajectory, config))
    world.start_faults(world.stamp)
    estimator, controller = Estimator(config, airborne=True), ControllerStage(config, True)
    inner, commands, speeds = InnerStage(config, True), deque(), world.plant.rotor_speeds.copy()
    requests = {0: follow_request(trajectory, world.stamp)}
    requests[300] = configure_request({"control.command_delay": 0.004})
    requests[400] = delay_request(0.007)
    with Recorder(folder, config) as recorder:
        write = recorder.write
        for stage in ("estimator", "controller", "inner"):
            write(topics.JOURNAL, journal.start(stage, config, airborne=True))
        for tick in range(700):
            write(topics.SENSORS, sensors := world.sensors)
            for pose in world.poses():
                estimator.on_pose(pose)
                write(topics.POSE, pose)
            if request := requests.get(tick):
                assert controller.request(request).accepted
                write(topics.REQUESTS, request)
            if tick == 310:
                inner.configure(controller.config)
                write(
                    topics.JOURNAL,
                    journal.call(
                        inner.output.stamp, "inner", "configure", config=controller.config
                    ),
                )
            if tick == 405:
                inner.allow_for(0.03)
                write(
                    topics.JOURNAL,
                    journal.call(inner.output.stamp, "inner", "delay", own_delay=0.03),
                )
            if tick == 690:
                inner.kill()
                write(topics.JOURNAL, journal.call(inner.output.stamp, "inner", "kill"))
            if random.random() < 0.97:
                write(topics.STATE, state := deepcopy(estimator.step(sensors)))
                if random.random() < 0.7:
                    inner.on_state(state)
                if random.random() < 0.7 and not 400 < tick < 410:
                    commands.append(deepcopy(controller.step(state)))
                    write(topics.THRUST_COMMAND, commands[-1])
            while commands and random.random() < 0.7:
                inner.on_command(commands.popleft())
            if random.random() < 0.97:
                write(topics.ROTOR_COMMAND, answer := inner.step(sensors))
                speeds = answer.speeds
            world.step(speeds)
    return folder


@pytest.mark.parametrize(
    "flight",
    [
        {"start": "ground", "faults": ["imu-wrap@0.5", "mocap-reorder@0"]},
        {"overrides": {"controller": "nmpc"}, "faults": ["solver-nan@0.5", "imu-repeat@1.2"]},
        {"faults": ["link-noise@0", "imu-nan@1", "mocap-unstamped@0.5"]},
        {"overrides": {"simulation.state_delay": 0.03}, "preset": "paper", "state": "truth"},
    ],
)
def test_a_simulated_flight_is_reproduced_to_the_last_bit(tmp_path, flight):
    bag = Bag(record(tmp_path, **flight).folder)
    status, result = command("replay", bag.path)
    assert (status, result["max_command_difference"], result["max_position_difference"]) == (
        0,
        0,
        0,
    )
    assert result["ticks"] == len(bag.table(topics.ROTOR_COMMAND))


@pytest.mark.slow
def test_a_rate_boards_flight_with_a_safety_pilot_is_reproduced(tmp_path):
    settings, faults = {"link.protocol": "mavlink"}, ["radio-takeover@0.2+0.5"]
    bag = Bag(record(tmp_path, settings, faults=faults, duration=1.0, start="ground").folder)
    assert "resume" in bag.table(topics.REQUESTS)["action"]
    assert Mode.MANUAL in bag.table(topics.THRUST_COMMAND)["mode"]
    status, result = command("replay", bag.path)
    assert (status, result["max_command_difference"], result["max_rate_difference"]) == (0, 0, 0)


def test_stages_that_ran_out_of_step_are_replayed_in_the_order_they_saw(tmp_path):
    run = record_as_in_real_time(tmp_path, ["mocap-burst@0.2"])
    status, result = command("replay", run)
    assert (status, result["max_command_difference"]) == (0, 0)
    assert result["ticks"] == len(Bag(run).table(topics.ROTOR_COMMAND))
    _, summary = command("analyze", run, "--out", tmp_path)
    assert any(finding.startswith("Late commands") for finding in summary["findings"])


def test_a_bag_that_was_cut_short_is_reproduced_as_far_as_it_goes(run, tmp_path):
    data = (run / "bag_0.mcap").read_bytes()
    (tmp_path / "cut.mcap").write_bytes(data[: len(data) // 2])
    status, result = command("replay", tmp_path / "cut.mcap")
    assert (status, result["max_command_difference"]) == (0, 0)
    assert 300 < result["ticks"] < 600


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_bag_as_ros2_bag_record_takes_it_is_scored_and_reproduced(run, tmp_path, storage):
    """It logs by the wall clock, has none of our metadata, and keeps each topic's live name."""

    def live_name(topic):
        return "/red" + topic.replace(topics.POSE, topics.CONSUMED_POSE)

    bag = rewrite(run, tmp_path / "theirs", storage, live_name, clock=1_700_000_000 * 10**9)
    assert command("replay", bag)[1]["max_command_difference"] == 0
    assert command("analyze", bag, "--out", tmp_path) == command("analyze", run, "--out", tmp_path)


def test_a_recording_that_lacks_inputs_fails_and_says_why(run, tmp_path):
    bag = rewrite(run, tmp_path / "bag", rename=lambda topic: topic != "/mocap/pose" and topic)
    status, result = command("replay", bag, "--out", tmp_path)
    assert (status, result["reproduced"]) == (1, False)
    assert "lacks an input" in result["notices"][0]


def test_an_early_bag_is_replayed_on_the_truth_behind_its_external_states(tmp_path):
    run = record(tmp_path, {"simulation.state_delay": 0.01}, duration=0.2, state="truth").folder
    bag = rewrite(run, tmp_path / "early", rename=lambda name: name != "/external_state" and name)
    status, result = command("replay", bag)
    assert (status, result["ticks"], result["max_command_difference"]) == (0, 100, 0)


def test_a_recording_without_the_samples_is_refused(run, tmp_path):
    bag = rewrite(run, tmp_path / "bag", rename=lambda topic: topic != "/sensors" and topic)
    assert "replayed from its `sensors`" in command("replay", bag)[1]["error"]


def test_another_controller_changes_the_commands_but_not_the_estimate(run, tmp_path):
    status, result = command("replay", run, "--controller", "nmpc", "--out", tmp_path)
    assert (status, result["max_position_difference"]) == (0, 0)
    assert result["max_command_difference"] > 1
    assert result["changes"] == {"controller": {"recorded": "dfbc", "replayed": "nmpc"}}
    assert json.loads((tmp_path / "summary.json").read_text()) == result
    assert "Change in rotor commands" in (tmp_path / "report.html").read_text()


def test_a_file_is_layered_over_the_recorded_configuration(run, tmp_path):
    (tmp_path / "a.yaml").write_text("estimator: {marker_position: [0, 0, 0.05]}")
    _, result = command("replay", run, "--config", tmp_path / "a.yaml", "--out", tmp_path)
    assert list(result["changes"]) == ["estimator.marker_position"]
    assert result["max_position_difference"] == pytest.approx(0.05, abs=0.01)
    flight = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)
    offsets = [flight[f"est_{axis}"][-1] - flight[f"p_{axis}"][-1] for axis in "xyz"]
    assert np.linalg.norm(offsets) == pytest.approx(0.05, abs=0.01)


def test_a_preset_replaces_the_recorded_one_but_for_the_sample_rate(run, tmp_path):
    _, result = command("replay", run, "--preset", "paper", "--out", tmp_path)
    assert "features.disturbance_observer" in result["changes"]
    assert not {"sample_rate", "controller"} & result["changes"].keys()


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_the_estimator_runs_alone_on_another_stacks_topics(run, tmp_path, storage):
    names = {"/imu/data_raw": "/fcu/imu", "/mocap/pose": "/vrpn/quad/pose"}
    bag = rewrite(run, tmp_path / "theirs", storage, rename=names.get)
    topics_given = ("--imu-topic", "/fcu/imu", "--pose-topic", "vrpn/quad/pose")
    status, result = command("replay", bag, *topics_given, "--out", tmp_path)
    assert (status, result["poses_rejected"], result["position_rmse"]) == (0, 0, None)
    flight = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)[-500:]
    assert (result["notices"], np.isnan(flight["rotor_1"]).all()) == ([], True)
    truth = Bag(run).table(topics.TRUTH)
    for index, axis in enumerate("xyz"):
        assert flight[f"p_{axis}"] == pytest.approx(truth["position"][-500:, index], abs=0.005)
        assert flight[f"v_{axis}"] == pytest.approx(truth["velocity"][-500:, index], abs=0.05)


def test_a_wrong_topic_is_refused_with_those_that_would_do(run):
    status, result = command("replay", run, "--imu-topic", "/mocap/pose")
    assert (status, "Those that fit: /imu/data_raw" in result["error"]) == (2, True)


def test_a_replay_loads_no_ros_and_opens_no_port_or_socket(tmp_path):
    (port := tmp_path / "port").touch()
    run = record(tmp_path / "run", {"link.port": str(port)}, duration=0.2).folder
    watched = (
        "import sys; from agile_control.cli.main import main; seen = [];"
        "sys.addaudithook(lambda *event: seen.append(event)); assert main() == 0;"
        "assert not {'rclpy', 'serial'} & sys.modules.keys();"
        "assert not [name for name, _ in seen if name.startswith('socket.')];"
        f"assert {str(port)!r} not in [str(what[0]) for name, what in seen if name == 'open']"
    )
    subprocess.run([sys.executable, "-c", watched, "replay", run], check=True, timeout=300)


@pytest.mark.parametrize("name", ["analyze", "replay"])
def test_a_run_may_be_its_own_output_folder_and_loses_nothing(run, tmp_path, name):
    shutil.copytree(run, tmp_path / "bag")
    (tmp_path / "summary.json").write_text("mine")
    assert command(name, tmp_path, "--out", tmp_path)[0] == 0
    assert (tmp_path / "earlier-1" / "summary.json").read_text() == "mine"
    assert (tmp_path / "bag" / "bag_0.mcap").exists()
