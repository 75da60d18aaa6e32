"""CSV logs, ROS 1 bags, /tf and topics of rotor speeds are read, and their faults are named."""

import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from foreign_logs import EPOCH, as_text, columns_of, group, write_bag, write_csv
from recorded_flights import command, record, rewrite

from agile_control.analysis.case import Case
from agile_control.analysis.estimator_alone import defaults_for
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.choice import Chosen

SAVED = {
    "clean": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "title and CRLF": lambda text: f"Flight 3, hall B\n\n{text}".replace("\n", "\r\n"),
    "quotes and upper case": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text.upper()),
    "NaN for empty": lambda text: re.sub(r",(?=,)", ",NaN", text),
    "NA for empty": lambda text: re.sub(r",(?=,)", ",NA", text),
}


@pytest.fixture(scope="module")
def columns(tmp_path_factory):
    """Three seconds of a flight that turns about every axis."""
    folder = tmp_path_factory.mktemp("run")
    settings = {"sensors.mocap_rate": 100}
    return columns_of(Bag(record(folder, settings, spec="track:lemniscate-a", duration=3).folder))


@pytest.fixture(scope="module")
def short(columns):
    return {name: values[:200] for name, values in columns.items()}


def assert_holds(bag, columns, speeds=None, clock=0.0):
    posed = np.isfinite(columns["p_x"])
    samples, poses = bag.samples(), bag.poses()
    assert samples["stamp"] - clock == pytest.approx(columns["t"], abs=1e-6)
    assert samples["gyro"] == pytest.approx(group(columns, "gyro"), abs=1e-6)
    assert samples["accel"] == pytest.approx(group(columns, "accel"), abs=1e-5)
    assert poses["stamp"] - clock == pytest.approx(columns["t"][posed], abs=1e-6)
    assert poses["position"] == pytest.approx(group(columns, "p")[posed], abs=1e-6)
    assert poses["attitude"] == pytest.approx(group(columns, "q", "wxyz")[posed], abs=1e-6)
    if speeds is None:
        assert samples["rotor_speeds"] == pytest.approx(group(columns, "rotor", "1234"), abs=1e-5)


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_log_is_read_however_it_was_saved(short, tmp_path, form):
    content = SAVED[form](as_text(short))
    (path := tmp_path / "log.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert_holds(Bag(path), short)


def test_labelled_units_are_converted_and_a_held_pose_counts_once(short, tmp_path):
    labels = {"t": ("ms", 1e3), "accel": ("g", 1 / 9.81), "gyro": ("deg/s", 180 / np.pi)}
    labels |= {"rotor": ("rpm", 30 / np.pi), "p": ("mm", 1e3)}
    last = np.maximum.accumulate(np.isfinite(short["p_x"]) * np.arange(200))
    theirs = {}
    for name, values in reversed(short.items()):
        unit, scale = labels.get(name.partition("_")[0], ("", 1))
        theirs[f"{name} [{unit}]"] = scale * (values[last] if name[0] in "pq" else values)
    assert_holds(Bag(write_csv(tmp_path / "log.csv", theirs)), short)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: c.pop("gyro_y"), "line 1: the header lacks gyro_y"),
        (lambda c: c.pop("rotor_4"), "line 1: the header lacks rotor_4"),
        (lambda c: c["t"].put(50, 0), "line 52: time runs backwards"),
        (lambda c: c["t"].put(50, np.nan), "line 52: t is empty"),
        (lambda c: c["q_w"].put(range(200), np.nan), "only a part of the pose"),
        (lambda c: c.update(t=c["t"] * 1e3), r"unless labelled, as in t \[ms\]"),
        (lambda c: c.update(t=c["t"].round(2)), "save it with more digits"),
    ],
)
def test_a_broken_csv_log_is_refused_with_the_cause(short, tmp_path, change, words):
    change(broken := {name: values.copy() for name, values in short.items()})
    with pytest.raises(InputError, match=words):
        Bag(write_csv(tmp_path / "log.csv", broken))


@pytest.mark.parametrize("name", ["theirs.bag", "theirs"], ids=["ROS 1", "ROS 2"])
def test_a_bag_gives_the_frame_that_moves_and_its_rotor_speeds(short, tmp_path, name):
    bag = Bag(write_bag(tmp_path / name, short, ros1=name.endswith(".bag")))
    speeds, reading = bag.rotor_speeds()
    assert_holds(bag, short, speeds, EPOCH)
    assert speeds["rotor_speeds"] == pytest.approx(group(short, "rotor", "1234")[::2], abs=0.1)
    assert "`items.rpm` of /fcu/esc, taken as rpm" in reading
    assumed = {notice.partition(" is assumed")[0] for notice in bag.notices}
    assert assumed == {"/fcu/imu", "/fcu/esc", "/tf:quad"}


def test_a_topic_whose_type_the_bag_does_not_define_is_passed_over(short, tmp_path):
    (file,) = rewrite(write_bag(tmp_path / "new", short), tmp_path / "humble", "sqlite3").glob(
        "*.db3"
    )
    with closing(sqlite3.connect(file)) as database:
        database.execute("DROP TABLE message_definitions")
    assert (bag := Bag(file)).rotor_speeds() is None
    assert bag.notices[0].startswith("/fcu/esc is not taken") and bag.poses()
    with pytest.raises(InputError, match="definition of their_msgs/msg/EscStatus"):
        Bag(file, chosen=Chosen(rotors="/fcu/esc")).rotor_speeds()


def test_a_wrong_frame_or_field_is_refused_with_those_that_would_do(short, tmp_path):
    path = write_bag(tmp_path / "theirs", short)
    with pytest.raises(InputError, match="These move: quad"):
        Bag(path, chosen=Chosen(pose="/tf:drone")).poses()
    with pytest.raises(InputError, match=r"items\.voltage, items\.rpm"):
        Bag(path, chosen=Chosen(rotors="/fcu/esc:speed")).rotor_speeds()


def test_analyze_draws_the_poses_that_are_named(short, tmp_path):
    path = write_bag(tmp_path / "theirs", short)
    assert command("analyze", path, "--pose-topic", "/tf:wand", "--out", tmp_path)[0] == 0
    flight = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)
    assert set(flight["p_y"]) == {2.0}


def test_a_ros_1_bag_that_was_cut_short_is_refused_with_the_remedy(short, tmp_path):
    path = write_bag(tmp_path / "theirs.bag", short, ros1=True)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="rosbag reindex"):
        Bag(path)


def test_replay_runs_the_estimator_on_a_csv_log(columns, tmp_path):
    status, result = command("replay", write_csv(tmp_path / "log.csv", columns), "--out", tmp_path)
    assert (status, result["poses_rejected"], result["notices"]) == (0, 0, [])
    assert result["innovation_rms"] < 0.01


@pytest.mark.parametrize(("unit", "notices"), [(1, []), (9.81, ["The accelerometer reads in g"])])
def test_a_change_of_velocity_is_not_taken_for_gravity(columns, tmp_path, unit, notices):
    part = scaled(accel=1 / unit)({name: values[:600] for name, values in columns.items()})
    _, result = command("replay", write_csv(tmp_path / "log.csv", part), "--out", tmp_path)
    assert [notice.partition(",")[0] for notice in result["notices"][:1]] == notices


def test_hidden_markers_zeros_are_no_place_of_the_vehicle(columns, tmp_path):
    hidden = (columns["t"] > 2) & (columns["t"] < 2.3)
    log = {n: np.where(hidden, 0 * v, v) if n[0] in "pq" else v for n, v in columns.items()}
    _, summary = command("analyze", write_bag(tmp_path / "theirs", log), "--out", tmp_path)
    assert (summary["max_speed"] < 12, summary["solver_failures"]) == (True, None)


def test_an_imu_without_stamps_is_timed_by_the_logger(columns, tmp_path):
    bag = Bag(write_bag(tmp_path / "theirs", columns))
    bag.topics["/fcu/imu"].table.columns["stamp"] = 0 * columns["t"]
    assert defaults_for(bag).sample_rate == 500
    assert Case(bag, None).vibration.rate == pytest.approx(500, abs=1)


def scaled(**factors):
    return lambda c: {
        n: v * factors.get(n, factors.get(n.partition("_")[0], 1)) for n, v in c.items()
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (scaled(accel=1 / 9.81), "accelerometer reads in g"),
        (scaled(gyro=180 / np.pi), "gyro reads in deg/s"),
        (scaled(accel_y=-1, accel_z=-1, gyro_y=-1, gyro_z=-1), r"upside down.*\[-?180, 0, 0\]"),
        (scaled(gyro_x=-1), "mirror image"),
        (scaled(p=1e3), "estimator.mocap_scale"),
        (scaled(p_y=-1), "positions are mirrored"),
        (scaled(q_x=-1, q_y=-1, q_z=-1), "inverted"),
    ],
)
def test_replay_names_a_wrong_unit_or_axis(columns, tmp_path, change, words):
    _, result = command(
        "replay", write_csv(tmp_path / "log.csv", change(columns)), "--out", tmp_path
    )
    assert re.search(words, result.get("error") or result["notices"][0])
