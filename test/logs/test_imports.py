"""PX4's and ArduPilot's logs and Motive's export arrive in our frames, units and rotor order."""

import numpy as np
import pytest
from autopilot_logs import motive_text, write_dataflash, write_ulog
from foreign_logs import columns_of, group, write_csv
from recorded_flights import command, record

from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.reference import load_trajectory

WRITERS = pytest.mark.parametrize("write", [write_ulog, write_dataflash], ids=["PX4", "ArduPilot"])


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """Four seconds of a flight that turns about every axis."""
    folder, settings = tmp_path_factory.mktemp("run"), {"sensors.mocap_rate": 100}
    return Bag(record(folder, settings, spec="track:identify", duration=4).folder)


@pytest.fixture(scope="module")
def columns(flown):
    return columns_of(flown)


def assert_has_the_poses(poses, columns, rows=slice(None), tolerance=1e-5):
    posed = np.flatnonzero(np.isfinite(columns["p_x"]))[rows]
    assert poses["position"] == pytest.approx(group(columns, "p")[posed], abs=1e-5)
    likeness = np.sum(poses["attitude"] * group(columns, "q", "wxyz")[posed], axis=1)
    assert np.abs(likeness) == pytest.approx(1, abs=tolerance)


def written(path, text):
    path.write_text(text)
    return path


@WRITERS
def test_a_log_holds_the_flight_whatever_its_file_is_called(columns, tmp_path, write):
    bag = Bag(write(tmp_path / "00000007", columns))
    samples = bag.samples()
    assert samples["stamp"] == pytest.approx(columns["t"], abs=1e-6)
    assert samples["gyro"] == pytest.approx(group(columns, "gyro"), abs=1e-5)
    assert samples["accel"] == pytest.approx(group(columns, "accel"), abs=1e-4)
    speeds = group(columns, "rotor", "1234")
    assert samples["rotor_speeds"][::2] == pytest.approx(speeds[::2], rel=1e-5)
    assert_has_the_poses(bag.poses(), columns)


@WRITERS
def test_replay_follows_the_poses_of_a_log(columns, tmp_path, write):
    status, result = command("replay", write(tmp_path / "log", columns), "--out", tmp_path)
    assert (status, result["poses_rejected"]) == (0, 0)
    assert result["innovation_rms"] < 0.01


@WRITERS
def test_a_log_that_was_cut_short_gives_what_is_there(columns, tmp_path, write):
    data = (path := write(tmp_path / "log", columns)).read_bytes()
    path.write_bytes(data[: len(data) // 2 + 5])
    assert len(Bag(path).samples()) == pytest.approx(len(columns["t"]) / 2, rel=0.02)
    path.write_bytes(data[:10])
    with pytest.raises(InputError, match="cannot be read|no IMU samples"):
        Bag(path)


@WRITERS
def test_damage_gets_one_notice_and_the_rest_is_read(columns, tmp_path, write, capfd):
    data = (path := write(tmp_path / "log", columns)).read_bytes()
    assert "damaged" not in " ".join(Bag(path).notices)
    path.write_bytes(data[:90000] + bytes(4096) + data[94096:])
    bag = Bag(path)
    assert len(bag.samples()) == pytest.approx(len(columns["t"]), rel=0.05)
    assert "The log is damaged" in " ".join(bag.notices)
    assert capfd.readouterr() == ("", "")


def test_the_autopilots_estimate_stands_in_for_poses(columns, tmp_path):
    bag = Bag(path := write_ulog(tmp_path / "log.ulg", columns, poses=""))
    assert not bag.poses()
    assert_has_the_poses(bag.board_estimate(), columns, slice(None, None, 4))
    status, result = command("replay", path, "--out", tmp_path)
    assert status == 0
    assert "own estimate stands in" in " ".join(result["notices"])


@pytest.mark.parametrize("name", ["log.ulg", "log.csv"])
def test_a_log_without_a_position_is_analysed_and_says_so(columns, tmp_path, name):
    if name.endswith("ulg"):
        write_ulog(tmp_path / name, columns, poses=None)
    else:
        write_csv(tmp_path / name, {k: v for k, v in columns.items() if k[0] not in "pq"})
    status, result = command("analyze", tmp_path / name, "--out", tmp_path)
    assert (status, result["max_speed"]) == (0, None)
    assert "no poses" in " ".join(result["notices"])
    flight = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)
    for ours, theirs in (("w_y", "gyro_y"), ("rotor_2", "rotor_2")):
        there = np.interp(flight["t"], columns["t"], columns[theirs])
        assert flight[ours][:-1] == pytest.approx(there[:-1], rel=0.05, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "options", "words"),
    [
        (write_ulog, {"esc_step": 50}, "rotor speeds at only 10 Hz"),
        (write_ulog, {"MAV_TYPE": 13}, "not a quadrotor"),
        (write_ulog, {"CA_ROTOR0_PY": 0}, "not a quadrotor in X form"),
        (write_ulog, {"CA_ROTOR2_KM": 0.05}, "turning the other way"),
        (write_dataflash, {"frame": 0}, "not a quadrotor in X form"),
        (write_dataflash, {"frame": 18}, "turning the other way"),
    ],
)
def test_rotor_speeds_that_would_mislead_are_left_out(columns, tmp_path, write, options, words):
    bag = Bag(write(tmp_path / "log", columns, **options))
    assert np.isnan(bag.samples()["rotor_speeds"]).all()
    assert words in " ".join(bag.notices)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.replace(",Parent" + "," * 18 + "\n", ""),
        lambda text: "Hall B\n\n" + text.replace("Quad 1", "Quad\xa01", 1),
    ],
    ids=["clean", "by a spreadsheet", "an older version", "edited"],
)
@pytest.mark.parametrize("y_up", [True, False])
def test_motives_export_gives_the_body_that_moves(columns, tmp_path, saved, y_up):
    bag = Bag(written(tmp_path / "take.csv", saved(motive_text(columns, y_up=y_up))))
    seen = np.delete(np.arange(np.isfinite(columns["p_x"]).sum()), 9)
    assert_has_the_poses(bag.poses(), columns, seen)
    assert f"{'y' if y_up else 'z'} is taken to be up" in bag.notices[0]


def test_poses_alone_give_the_speed_despite_a_wild_one(flown, columns, tmp_path):
    wild = columns | {"p_x": columns["p_x"].copy()}
    wild["p_x"][np.flatnonzero(np.isfinite(wild["p_x"]))[100]] += 3
    path = written(tmp_path / "take.csv", motive_text(wild))
    speed = command("analyze", path, "--out", tmp_path)[1]["max_speed"]
    assert speed == pytest.approx(RecordedFlight(flown).speed.max(), rel=0.05)


def test_motives_export_is_a_trajectory(flown, columns, tmp_path):
    trajectory = load_trajectory(written(tmp_path / "take.csv", motive_text(columns)), ground=False)
    posed = np.isfinite(columns["p_x"])
    time = columns["t"][posed]
    flown_path = group(columns, "p")[posed]
    assert trajectory.sample(time - time[0])[:, :3] == pytest.approx(flown_path, abs=0.02)


def test_an_export_is_put_on_the_clock_of_the_log(columns, tmp_path):
    log = write_ulog(tmp_path / "log.ulg", columns, poses=None)
    later = {name: values[400:] for name, values in columns.items()}
    export = written(tmp_path / "take.csv", motive_text(later, early=-37.3))
    (bag := Bag(log)).take_poses(export)
    assert bag.poses()["stamp"][0] == pytest.approx(
        later["t"][np.isfinite(later["p_x"])][0], abs=0.02
    )
    status, result = command("replay", log, "--poses", export, "--out", tmp_path)
    assert status == 0
    assert result["innovation_rms"] < 0.01


def test_the_export_of_another_flight_is_refused(columns, tmp_path):
    other = Bag(record(tmp_path / "other", spec="track:lemniscate-a", duration=4).folder)
    export = written(tmp_path / "take.csv", motive_text(columns_of(other)))
    with pytest.raises(InputError, match="turns as the gyro does"):
        Bag(write_ulog(tmp_path / "log.ulg", columns)).take_poses(export)
