"""Another stack's topics are named when assumed, and refused when they cannot be the vehicle's."""

import numpy as np
import pytest
from foreign_logs import EPOCH
from recorded_flights import command, record
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from agile_control.core.messages import Pose, Sensors, State, cdr, standard, topics
from agile_control.logs.bag import Bag
from agile_control.logs.choice import Chosen

STORE, SPEEDS = get_typestore(Stores.ROS2_JAZZY), "their_msgs/msg/Speeds"
STORE.register(get_types_from_msg("float64[4] data", SPEEDS))
LEVEL = np.array([1.0, 0, 0, 0])


def flown(folder, **options):
    """Rows of a time and the readings: poses and rotor speeds at 50 Hz, the IMU at 100 Hz."""
    bag = Bag(record(folder, {"sensors.mocap_rate": 50}, **options).folder)
    poses, samples = bag.poses(), bag.samples()
    return {
        "poses": np.column_stack([poses[name] for name in ("stamp", "position", "attitude")]),
        "imu": np.column_stack([samples[name] for name in ("stamp", "accel", "gyro")])[::5],
        "rotors": np.column_stack([samples["stamp"], samples["rotor_speeds"]])[::10],
    }


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("run"), spec="track:lemniscate-a", duration=6)


@pytest.fixture(scope="module")
def circle(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("run"), duration=6)


def encoded(name, row):
    stamp = EPOCH + row[0]
    if len(row) == 5:
        return SPEEDS, cdr.extended(cdr.HEADER, "4d", *row[1:])
    if len(row) == 7:
        return topics.ROS_TYPES[topics.IMU], standard.encode_imu(Sensors(stamp, row[1:4], row[4:]))
    if "odom" in name:
        state = State(stamp, position=row[1:4], attitude=row[4:])
        return topics.ROS_TYPES[topics.ODOMETRY], standard.encode_odometry(state)
    return topics.ROS_TYPES[topics.POSE], standard.encode_pose(Pose(stamp, row[1:4], row[4:]))


def bag_of(folder, streams):
    with Writer(folder / "theirs", version=9) as writer:
        for name, rows in streams.items():
            link = writer.add_connection(name, encoded(name, rows[0])[0], typestore=STORE)
            for row in rows:
                writer.write(link, round((EPOCH + row[0]) * 1e9), encoded(name, row)[1])
    return folder / "theirs"


def changed(rows, columns, values, where=slice(None)):
    rows = rows.copy()
    rows[where, columns] = values(rows[where, columns]) if callable(values) else values
    return rows


POSITION, ATTITUDE, ACCEL, GYRO = slice(1, 4), slice(4, 8), slice(1, 4), slice(4, 7)


def noise(values):
    return np.random.default_rng(0).normal(0, 1e-3, values.shape)


def parked(poses):
    return changed(poses, slice(1, 8), lambda values: [1, 2, 0, *LEVEL] + noise(values))


def flipped(attitudes):
    turned = Rotation.from_quat(np.roll(attitudes, -1, axis=1)) * Rotation.from_rotvec([0, 0, 3.1])
    return np.roll(turned.as_quat(), 1, axis=1)


NOT_THE_POSE = {
    "attitude set-point": (lambda p, _: changed(p, POSITION, 0.0), "position never changes"),
    "position set-point": (lambda p, _: changed(p, ATTITUDE, LEVEL), "without ever tilting"),
    "goals": (lambda p, _: p[::100], "as a goal does"),
    "repeated goals": (lambda p, _: changed(p, POSITION, p[:, :1] // 2), "as a goal does"),
    "zeros": (lambda p, _: changed(p, slice(1, 8), 0.0), "no valid pose"),
    "a parked body": (lambda p, _: parked(p), "stay in one place"),
    "only its attitude": (lambda p, _: changed(p, POSITION, noise), "stay in one place"),
    "another vehicle": (lambda _, other: other, "do not turn as the gyro"),
    "another day": (lambda p, _: changed(p, 0, lambda t: t + 100), "not recorded at the same time"),
}


@pytest.mark.parametrize("name", ["/body", "/mocap/pose", "/odom"])
@pytest.mark.parametrize("kind", NOT_THE_POSE)
def test_what_cannot_be_the_pose_is_refused_by_its_data(flight, circle, tmp_path, kind, name):
    make, reason = NOT_THE_POSE[kind]
    streams = {"/imu": flight["imu"], name: make(flight["poses"], circle["poses"])}
    bag = Bag(bag_of(tmp_path, streams))
    assert not bag.poses() and not bag.odometry()
    (notice,) = bag.notices
    assert notice.startswith(f"{name} is not taken") and reason in notice


def test_a_parked_body_is_not_the_pose_of_a_steady_circle(circle, tmp_path):
    assert not Bag(bag_of(tmp_path, {"/i": circle["imu"], "/p": parked(circle["poses"])})).poses()


@pytest.mark.parametrize("program", ["analyze", "replay", "identify"])
def test_each_command_refuses_a_set_point_and_says_why(flight, tmp_path, program):
    streams = {"/imu": flight["imu"], "/mavros/setpoint_position/local": flight["poses"]}
    status, result = command(program, bag_of(tmp_path, streams), "--out", tmp_path)
    assert status == 2
    assert "local is not taken for the vehicle's pose: its name has `setpoint`" in result["error"]


@pytest.mark.parametrize("program", ["analyze", "replay", "identify"])
def test_each_command_names_what_it_assumes(flight, tmp_path, program):
    streams = {"/imu": flight["imu"], "/quad": flight["poses"], "/wand": parked(flight["poses"])}
    weighed = ("--set", "vehicle.mass=0.75")
    _, result = command(program, bag_of(tmp_path, streams), *weighed, "--out", tmp_path)
    for words in ("/imu is assumed", "/quad is assumed", "/wand is not taken"):
        assert str(result).count(words) == 1


REAL_FAULTS = {
    "none": lambda p: p,
    "millimetres": lambda p: changed(p, POSITION, lambda at: 1e3 * at),
    "xyzw": lambda p: changed(p, ATTITUDE, lambda q: np.roll(q, -1, axis=1)),
    "inverted": lambda p: changed(p, ATTITUDE, lambda q: q * [1, -1, -1, -1]),
    "late": lambda p: changed(p, 0, lambda t: t + 0.3),
    "jitter": lambda p: changed(p, 0, lambda t: t + 5 * noise(t)),
    "swapped for half": lambda p: changed(p, ATTITUDE, flipped, slice(150, None)),
    "glitches": lambda p: changed(p, ATTITUDE, flipped, slice(None, None, 7)),
    "frozen for half": lambda p: changed(p, slice(1, 8), p[100, 1:], slice(100, 250)),
    "hidden for half": lambda p: changed(p, slice(1, 8), 0.0, slice(100, 250)),
    "slow": lambda p: p[::10],
}


@pytest.mark.parametrize("fault", REAL_FAULTS)
def test_the_real_pose_is_taken_whatever_its_faults(flight, circle, tmp_path, fault):
    for number, one in enumerate((flight, circle)):
        imu = changed(one["imu"], GYRO, lambda rates: np.degrees(rates) * [-1, 1, 1])
        streams = {"/imu": imu, "/airplane/pose": REAL_FAULTS[fault](one["poses"])}
        bag = Bag(bag_of(tmp_path / str(number), streams))
        assert len(bag.poses()) == len(streams["/airplane/pose"]), bag.notices


def test_a_vehicle_at_rest_has_its_pose_too(flight, tmp_path):
    imu = changed(flight["imu"], slice(1, 7), lambda v: [0, 0, 10.3, 0.02, 0, 0] + 20 * noise(v))
    poses = changed(parked(flight["poses"]), ATTITUDE, flipped, slice(None, None, 20))
    assert Bag(bag_of(tmp_path, {"/imu": imu, "/quad": poses})).poses()


def test_two_that_fit_are_not_chosen_between(flight, tmp_path):
    path = bag_of(tmp_path, {"/imu": flight["imu"], "/a": flight["poses"], "/b": flight["poses"]})
    assert "Any of /a, /b may be" in command("replay", path)[1]["error"]


def test_a_topic_that_is_named_is_taken_with_a_warning(flight, tmp_path):
    path = bag_of(tmp_path, {"/goal": changed(flight["poses"], POSITION, 0.0)})
    bag = Bag(path, chosen=Chosen(pose="goal"))
    assert bag.poses() and "although its position never changes" in bag.notices[0]


def test_an_imu_that_is_dead_or_on_another_body_is_passed_over(flight, circle, tmp_path):
    streams = {"/dead": changed(flight["imu"], ACCEL, 0.0), "/gimbal": circle["imu"]}
    path = bag_of(tmp_path, streams | {"/fcu": flight["imu"], "/quad": flight["poses"]})
    bag = Bag(path, chosen=Chosen(pose="/quad"))
    assert bag.samples()["gyro"].tolist() == flight["imu"][:, GYRO].tolist()
    assert [" ".join(notice.split()[:3]) for notice in bag.notices] == [
        "/dead is not",
        "/gimbal is not",
        "/fcu is assumed",
    ]


@pytest.mark.parametrize(
    ("name", "values", "is_taken"),
    [
        ("/motors", lambda speeds: speeds, True),
        ("/motor_cmd", lambda speeds: speeds, False),
        ("/motor_pwm", lambda speeds: speeds, False),
        ("/motors", lambda speeds: speeds / 3000, False),
        ("/motors", lambda speeds: 0 * speeds + 1000, False),
        ("/motors", lambda speeds: 1000 + 1e4 * noise(speeds), False),
    ],
)
def test_rotor_speeds_must_look_like_them(flight, tmp_path, name, values, is_taken):
    streams = {"/imu": flight["imu"], name: changed(flight["rotors"], slice(1, 5), values)}
    assert bool(Bag(bag_of(tmp_path, streams)).rotor_speeds()) == is_taken
