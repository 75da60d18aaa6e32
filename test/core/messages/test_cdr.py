"""The codec against ROS 2's own serialisation, and the .msg files against the dataclasses."""

import importlib
import math
import struct
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from agile_control.core.messages import Array, Pose, Sensors, State, cdr, standard, topics
from agile_control.core.messages.definitions import definition, ros_type
from agile_control.core.messages.fields import scalar, vector

TYPES = list(dict.fromkeys(topics.OWN_TYPES.values()))
VALUES = {
    "bool": st.booleans(),
    "int64": st.integers(-(2**63), 2**63 - 1),
    "float64": st.floats(allow_nan=False),
    "string": st.text(st.characters(codec="utf-8", min_codepoint=1), max_size=12),
    "uint8[]": st.binary(max_size=12),
}


@dataclass
class Awkward:
    """Every kind of field, after every kind that shifts the alignment."""

    flag: bool = scalar(False, "")
    text: str = scalar("", "")
    other_flag: bool = scalar(False, "")
    number: float = scalar(0.0, "")
    blob: bytes = scalar(b"", "")
    values: Array = vector(2, "")
    last_text: str = scalar("", "")
    count: int = scalar(0, "")


def filled(message_type):
    def values(field):
        if length := field.metadata.get("length"):
            return st.lists(VALUES["float64"], min_size=length, max_size=length).map(np.array)
        return VALUES[ros_type(field)]

    return st.builds(message_type, **{f.name: values(f) for f in fields(message_type)})


def assert_same_fields(ours, theirs):
    for field in fields(ours):
        expected, found = getattr(ours, field.name), getattr(theirs, field.name)
        if isinstance(expected, np.ndarray):
            assert list(found) == list(expected), field.name
        else:
            assert (bytes(found) if isinstance(expected, bytes) else found) == expected, field.name


@pytest.mark.parametrize("message_type", TYPES)
def test_the_msg_file_matches_its_dataclass(message_type):
    path = Path(__file__).parents[3] / "msg" / f"{message_type.__name__}.msg"
    assert path.read_text() == definition(message_type), (
        "run `python -m agile_control.core.messages`"
    )


@given(filled(Awkward))
def test_rosbags_encodes_any_mix_of_fields_to_the_same_bytes(message):
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg(definition(Awkward), "test/msg/Awkward"))
    theirs = store.deserialize_cdr(cdr.encode(message), "test/msg/Awkward")
    assert_same_fields(message, theirs)
    assert bytes(store.serialize_cdr(theirs, "test/msg/Awkward")) == cdr.encode(message)
    assert_same_fields(message, cdr.decode_into(cdr.encode(message), Awkward()))


@pytest.mark.ros
@pytest.mark.parametrize("message_type", TYPES)
@settings(max_examples=10, phases=[Phase.generate])
@given(data=st.data())
def test_rclpy_reads_our_bytes_and_we_read_its(message_type, data):
    from rclpy.serialization import deserialize_message, serialize_message

    message = data.draw(filled(message_type))
    ros_class = getattr(importlib.import_module("agile_control.msg"), message_type.__name__)
    theirs = deserialize_message(cdr.encode(message), ros_class)
    assert_same_fields(message, theirs)
    assert_same_fields(message, cdr.decode_into(serialize_message(theirs), message_type()))


def test_decoding_writes_into_the_arrays_that_kernels_are_bound_to():
    state = State()
    bound = state.position
    cdr.decode_into(cdr.encode(State(position=np.array([1.0, 2.0, 3.0]))), state)
    assert bound.tolist() == [1.0, 2.0, 3.0]


@given(st.integers(0, 2 * 10**18))
def test_a_stamp_survives_ros_time_to_the_last_bit(nanoseconds):
    stamp = nanoseconds / 1e9
    assert standard.join_stamp(*standard.split_stamp(stamp)) == stamp


@pytest.mark.parametrize("stamp", [math.nan, math.inf, 1e12])
def test_a_stamp_that_ros_cannot_hold_becomes_unstamped(stamp):
    assert standard.split_stamp(stamp) == (0, 0)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        np.arange(1, 4),
        np.float32([1, 2, 3]),
        np.array([3.0, 2, 1])[::-1],
        [[1], [2], [3]],
    ],
)
def test_a_vector_of_any_type_or_stride_is_read_by_value(values):
    decoded = cdr.decode_into(cdr.encode(State(position=values)), State())
    assert decoded.position.tolist() == [1, 2, 3]


@pytest.mark.parametrize("values", [1.0, None, "123", np.zeros(2), np.zeros(4), np.zeros((3, 2))])
def test_what_is_no_vector_of_that_size_is_refused(values):
    with pytest.raises((struct.error, TypeError)):
        cdr.encode(State(position=values))


def test_a_big_endian_message_of_ours_is_refused():
    with pytest.raises(struct.error, match="little-endian"):
        cdr.decode_into(b"\0\0" + cdr.encode(State())[2:], State())


def test_a_message_that_is_cut_short_is_refused_and_changes_nothing():
    data, state = cdr.encode(State(stamp=1.0, problem="a", distrust_reason="b")), State()
    for size in range(len(data)):
        with pytest.raises(struct.error):
            cdr.decode_into(data[:size], state)
    assert state.stamp == 0


@pytest.mark.parametrize("frame", ["", "a", "map", "world", "hall/b"])
def test_rosbags_encodes_each_standard_message_to_the_same_bytes(frame):
    store, frames = get_typestore(Stores.ROS2_JAZZY), standard.Frames(frame, frame, frame)
    read = {}
    for topic, data in {
        topics.IMU: standard.encode_imu(Sensors(2.5), frames),
        topics.POSE: standard.encode_pose(Pose(2.5), frames),
        topics.ODOMETRY: standard.encode_odometry(State(2.5), frames),
        topics.BATTERY: standard.encode_battery(State(2.5, voltage=16.0), frames),
        topics.PREDICTION: standard.encode_path(2.5, np.eye(3), frames),
        topics.CLOCK: standard.encode_clock(2.5),
    }.items():
        read[topic] = store.deserialize_cdr(data, topics.ROS_TYPES[topic])
        assert bytes(store.serialize_cdr(read[topic], topics.ROS_TYPES[topic])) == data
    assert (read[topics.BATTERY].voltage, read[topics.BATTERY].present) == (16, True)
    assert [xyz(one.pose.position) for one in read[topics.PREDICTION].poses] == np.eye(3).tolist()
    assert read[topics.CLOCK].clock.nanosec == 500_000_000


def xyz(vector):
    return [vector.x, vector.y, vector.z]


@pytest.mark.ros
def test_rclpy_reads_the_imu_message():
    from rclpy.serialization import deserialize_message
    from sensor_msgs.msg import Imu

    sensors = Sensors(2.5, accel=np.array([1.0, 2.0, 3.0]), gyro=np.array([4.0, 5.0, 6.0]))
    imu = deserialize_message(standard.encode_imu(sensors), Imu)
    assert (imu.header.stamp.sec, imu.header.stamp.nanosec) == (2, 500_000_000)
    assert (xyz(imu.linear_acceleration), xyz(imu.angular_velocity)) == ([1, 2, 3], [4, 5, 6])
    assert imu.orientation_covariance[0] == -1


@pytest.mark.ros
def test_rclpy_reads_odometry_with_the_twist_in_the_body_frame():
    from nav_msgs.msg import Odometry
    from rclpy.serialization import deserialize_message

    rotation = Rotation.from_rotvec([0.3, -1.1, 0.7])
    position, velocity, body_rate = np.arange(9.0).reshape(3, 3)
    state = State(
        position=position,
        attitude=np.roll(rotation.as_quat(), 1),
        velocity=velocity,
        body_rate=body_rate,
    )
    odometry = deserialize_message(standard.encode_odometry(state), Odometry)
    pose, twist = odometry.pose.pose, odometry.twist.twist
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("map", "base_link")
    assert [*xyz(pose.orientation), pose.orientation.w] == rotation.as_quat().tolist()
    assert (xyz(pose.position), xyz(twist.angular)) == ([0, 1, 2], [6, 7, 8])
    assert xyz(twist.linear) == pytest.approx(rotation.inv().apply(velocity))


@pytest.mark.ros
@pytest.mark.parametrize("frame", ["", "map", "world", "optitrack_origin"])
def test_a_pose_survives_rclpy_in_any_frame(frame):
    from geometry_msgs.msg import PoseStamped
    from rclpy.serialization import deserialize_message, serialize_message

    pose = Pose(1.25, np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.3, 0.4]))
    theirs = deserialize_message(standard.encode_pose(pose), PoseStamped)
    assert (theirs.pose.orientation.w, theirs.pose.orientation.x) == (0.1, 0.2)
    theirs.header.frame_id = frame
    assert_same_fields(pose, standard.decode_pose_into(serialize_message(theirs), Pose()))


def test_a_big_endian_pose_is_read():
    store, name = get_typestore(Stores.ROS2_JAZZY), topics.ROS_TYPES[topics.POSE]
    pose = Pose(1.25, np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.3, 0.4]))
    theirs = store.deserialize_cdr(standard.encode_pose(pose), name)
    data = bytes(store.serialize_cdr(theirs, name, little_endian=False))
    assert_same_fields(pose, standard.decode_pose_into(data, Pose()))
