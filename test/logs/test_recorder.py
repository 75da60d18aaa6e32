"""What the recorder writes, as libraries that we did not write read it."""

import gc
import json
import math
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from recorded_flights import record
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from agile_control.analysis.results import write_results
from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors, State, cdr, standard, topics
from agile_control.errors import InputError
from agile_control.logs import Recorder, spool
from agile_control.logs.bag import Bag
from agile_control.sim.disk_faults import FaultyDisk


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run"), {"vehicle.mass": 0.8}).folder


def write_samples(recorder, count, start=1.0):
    for tick in range(count):
        recorder.write(topics.SENSORS, Sensors(stamp=start + tick / 500))


def samples_in(file):
    try:
        return Bag(file).table(topics.SENSORS)
    except InputError:
        return []


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def test_rosbags_decodes_every_message_by_the_bags_own_definitions(run):
    last = {}
    with AnyReader([run]) as reader:
        for connection, _, data in reader.messages():
            last[connection.topic] = reader.deserialize(data, connection.msgtype)
    assert {"/imu/data_raw", "/mocap/pose", "/odom", "/rotor_command", "/journal"} <= last.keys()
    assert last["/imu/data_raw"].angular_velocity.z == last["/sensors"].gyro[2]
    assert last["/odom"].pose.pose.position.x == pytest.approx(last["/state"].position[0], abs=0.05)


def test_the_standard_definitions_are_those_of_ros(run):
    ros = get_typestore(Stores.ROS2_JAZZY)
    with AnyReader([run]) as reader:
        standard = {c.msgtype for c in reader.connections if "agile_control" not in c.msgtype}
        assert len(standard) == 5
        for name in standard:
            assert reader.typestore.hash_rihs01(name) == ros.hash_rihs01(name)


def test_the_mcap_library_follows_the_indexes_and_accepts_the_checksums(run):
    with (run / "bag_0.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        statistics = reader.get_summary().statistics
        times = [message.log_time for _, _, message in reader.iter_messages()]
        samples = list(reader.iter_messages(["/sensors"]))
        (metadata,) = reader.iter_metadata()
    information = yaml.safe_load((run / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert len(times) == statistics.message_count == information["message_count"]
    assert (times[0], times[-1]) == (statistics.message_start_time, statistics.message_end_time)
    assert len(samples) == 1000
    assert metadata.metadata["format_version"] == "1"
    assert json.loads(metadata.metadata["config"])["vehicle"]["mass"] == 0.8


def test_the_bag_gives_back_the_whole_configuration(run):
    assert Bag(run).config() == load_config(overrides={"controller": "dfbc", "vehicle.mass": 0.8})


def test_an_earlier_bag_is_never_overwritten(run):
    with pytest.raises(InputError, match="earlier flight"):
        Recorder(run.parent, load_config())


def test_stamps_from_other_clocks_keep_their_order_and_do_not_stretch_the_bag(tmp_path):
    stamps = [0.0, 1.7e9, 100.5, 100.25, math.nan]
    with Recorder(tmp_path, load_config()) as recorder:
        write_samples(recorder, 500, start=100.0)
        for index, stamp in enumerate(stamps):
            recorder.write(topics.POSE, Pose(stamp, np.full(3, float(index))))
    poses = Bag(tmp_path).poses()
    assert poses["position"][:, 0].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(poses["stamp"], stamps)
    assert 100e9 <= poses["log_time"].min() <= poses["log_time"].max() <= 101e9


@pytest.mark.parametrize("stamp", [1.25, 0.9999999999, -3.7, 1.7e9 + 0.123, 4e9, math.nan])
def test_the_quick_encodings_give_the_bytes_of_the_plain_ones(tmp_path, stamp):
    vectors, frames = np.arange(6.0).reshape(2, 3), standard.Frames(imu="a/longer/name")
    sensors, given = Sensors(stamp, *vectors), State(stamp, 1, 2, vectors[0], velocity=vectors[1])
    with Recorder(tmp_path, load_config(), frames) as recorder:
        recorder.write(topics.SENSORS, sensors)
        recorder.write(topics.EXTERNAL_STATE, given)
    with AnyReader([recorder.folder]) as reader:
        found = {connection.topic: data for connection, _, data in reader.messages()}
    assert found["/imu/data_raw"] == standard.encode_imu(sensors, frames)
    assert found["/external_state"] == cdr.encode(given)


def test_a_pose_without_a_stamp_is_logged_when_it_arrived(tmp_path):
    with Recorder(tmp_path, load_config()) as recorder:
        for stamp in (7.0, 7.3, 7.4):
            recorder.write(topics.SENSORS, Sensors(stamp))
            recorder.write(topics.POSE, Pose())
    assert (Bag(tmp_path).poses()["log_time"] / 1e9).tolist() == [7.0, 7.3, 7.4]


def test_an_interrupt_at_any_moment_leaves_a_bag_that_others_read(tmp_path):
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    # Python discards an exception in a collector's callback, and Hypothesis installs one.
    gc.disable()
    try:
        for attempt in range(1, 9):
            folder = tmp_path / str(attempt)
            with pytest.raises(KeyboardInterrupt), Recorder(folder, load_config()) as recorder:
                write_samples(recorder, 1000)
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.001 * attempt)
                write_samples(recorder, 100_000, start=3.0)
            with (folder / "bag" / "bag_0.mcap").open("rb") as file:
                reader = make_reader(file, validate_crcs=True)
                count = sum(1 for _ in reader.iter_messages())
                assert count == reader.get_summary().statistics.message_count >= 2000
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
        gc.enable()


def test_a_recorder_that_is_killed_leaves_all_but_its_last_chunk(tmp_path):
    with Recorder(tmp_path / "run", load_config()) as recorder:
        write_samples(recorder, 5000)
        file = recorder.folder / "bag_0.mcap"
        assert wait_for(lambda: file.exists() and len(samples_in(file)) > 3500)
        shutil.copy(file, tmp_path)
    assert len(samples_in(copy := tmp_path / "bag_0.mcap")) > 3500
    assert "cut short" in Bag(copy).notices[0]


@pytest.mark.parametrize(
    ("fault", "warning"), [("disk-full", "No space"), ("recorder-slow", "slow")]
)
def test_a_troubled_disk_warns_and_loses_nothing_if_it_recovers(tmp_path, fault, warning):
    with Recorder(tmp_path, load_config()) as recorder:
        (disk := FaultyDisk(recorder)).act(fault, begins=True)
        write_samples(recorder, 5000)
        assert wait_for(lambda: warning in recorder.warning)
        disk.act(fault, begins=False)
    bag = Bag(tmp_path)
    assert (len(bag.table(topics.SENSORS)), bag.notices, recorder.warning) == (5000, [], "")


def test_what_waits_for_the_disk_is_bounded_and_the_loss_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "BACKLOG_LIMIT", 100_000)
    with Recorder(tmp_path, load_config()) as recorder:
        FaultyDisk(recorder).act("recorder-slow", begins=True)
        write_samples(recorder, 10_000)
    kept = len(Bag(tmp_path).table(topics.SENSORS))
    assert 0 < kept < 10_000
    assert recorder.warning == f"{2 * (10_000 - kept)} messages were left out of the bag"


def test_a_flight_on_a_full_disk_is_flown_and_scored_as_any_other(run, tmp_path):
    recorder = record(tmp_path, {"vehicle.mass": 0.8}, faults=["disk-full@0.5"])
    summary = write_results(tmp_path, recorder)
    assert summary["outcome"] == "completed"
    assert summary["position_rmse"] == write_results(run.parent)["position_rmse"]
    assert summary["notices"] == ["the bag cannot be written: No space left on device"]


def test_a_disk_that_really_refuses_leaves_a_summary_and_a_readable_bag(tmp_path):
    limited = (
        "import resource, sys; from agile_control.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)); sys.exit(main())"
    )
    arguments = ["sim", "--controller", "dfbc", "--start", "reference", "--duration", "2"]
    record(tmp_path / "warms-the-cache", duration=0.1)
    done = subprocess.run(
        [sys.executable, "-c", limited, *arguments, "--json", "--out", tmp_path],
        capture_output=True,
        text=True,
        timeout=300,
        check=True,
    )
    summary = json.loads(done.stdout)
    assert summary["track_duration"] == pytest.approx(2, abs=0.01)
    assert [notice.endswith("File too large") for notice in summary["notices"]] == [True] * 3
    assert "cut short" in Bag(tmp_path).notices[0]
