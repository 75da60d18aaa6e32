"""Poses out of other people's message types, as a library that is not ours serialises them."""

import numpy as np
import pytest
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from agile_control.core.messages import Pose, mocap, standard

TRACKING, MOCAP4R2 = "motion_capture_tracking_interfaces/msg/", "mocap4r2_msgs/msg/"
FIELDS = {
    f"{TRACKING}NamedPose": "string name; geometry_msgs/Pose pose",
    f"{TRACKING}LatencyInfo": "string source; uint32 latency",
    f"{TRACKING}NamedPoseArray": "std_msgs/Header header; NamedPose[] poses",
    f"{TRACKING}NamedPoseArrayV2": "std_msgs/Header header; uint64 timestamp;"
    " LatencyInfo[] latencies; NamedPose[] poses",
    f"{MOCAP4R2}Marker": "int8 id_type; int32 index; string name; geometry_msgs/Point translation",
    f"{MOCAP4R2}RigidBody": "string name; Marker[] markers; geometry_msgs/Pose pose",
    f"{MOCAP4R2}RigidBodies": "std_msgs/Header header; uint32 frame_number; RigidBody[] bodies",
}
STORE = get_typestore(Stores.ROS2_JAZZY)
for name, text in FIELDS.items():
    STORE.register(get_types_from_msg(text.replace("; ", "\n"), name))
MANY_BODIES = [kind for kind in mocap.TYPES if kind.startswith((TRACKING, MOCAP4R2, "tf2"))]


def make(kind, *values):
    return STORE.types[kind if "/" in kind else f"geometry_msgs/msg/{kind}"](*values)


def serialised(kind, names, little_endian=True):
    """Body number i is at x = i. A type for one body holds the last."""
    header = make("std_msgs/msg/Header", make("builtin_interfaces/msg/Time", 7, 5 * 10**8), "world")
    turn, zero = make("Quaternion", 0.1, 0.2, 0.3, 0.9), make("Vector3", 0.0, 0.0, 0.0)
    poses = {n: make("Pose", make("Point", float(i), 2.0, 3.0), turn) for i, n in enumerate(names)}
    transforms = [
        make("TransformStamped", header, name, make("Transform", pose.position, turn))
        for name, pose in poses.items()
    ]
    named = [make(f"{TRACKING}NamedPose", *each) for each in poses.items()]
    markers = [make(f"{MOCAP4R2}Marker", 1, 5, "m" * size, zero) for size in range(3)]
    bodies = [make(f"{MOCAP4R2}RigidBody", name, markers, pose) for name, pose in poses.items()]
    uncertain = make("PoseWithCovariance", poses[names[-1]], np.ones(36))
    twist = make("TwistWithCovariance", make("Twist", zero, zero), np.ones(36))
    values = {
        "PoseStamped": (header, poses[names[-1]]),
        "PoseWithCovarianceStamped": (header, uncertain),
        "TransformStamped": (header, names[-1], transforms[-1].transform),
        "Odometry": (header, names[-1], uncertain, twist),
        "TFMessage": (transforms,),
        "NamedPoseArray": (header, named),
        "NamedPoseArrayV2": (header, 9, [make(f"{TRACKING}LatencyInfo", "camera", 4)], named),
        "RigidBodies": (header, 9, bodies),
    }[kind.rpartition("/")[2]]
    return bytes(STORE.serialize_cdr(make(kind, *values), kind, little_endian=little_endian))


@pytest.mark.parametrize("little_endian", [True, False])
@pytest.mark.parametrize("kind", mocap.TYPES)
def test_the_named_body_is_picked_whatever_the_lengths_of_the_names(kind, little_endian):
    for size in range(1, 9):
        name = "q" * size
        picker = mocap.BodyPicker(kind, name)
        data = picker.pick(serialised(kind, ["wand", name + "2", name], little_endian))
        pose = standard.decode_pose_into(data, Pose())
        assert (pose.stamp, *pose.position, *pose.attitude) == (7.5, 2, 2, 3, 0.9, 0.1, 0.2, 0.3)
        assert picker.problem() == ""


@pytest.mark.parametrize("body", ["", "quad"])
@pytest.mark.parametrize("kind", MANY_BODIES)
def test_no_body_is_guessed_and_the_ones_that_exist_are_named(kind, body):
    picker = mocap.BodyPicker(kind, body)
    assert picker.pick(serialised(kind, ["wand"])) is None
    assert picker.problem().endswith("set ros.mocap_body to one of wand")


def test_a_topic_for_one_body_needs_no_name_but_keeps_to_one_that_is_given():
    kind = "nav_msgs/msg/Odometry"
    assert mocap.BodyPicker(kind, "").pick(serialised(kind, ["wand"]))
    assert mocap.BodyPicker(kind, "quad").pick(serialised(kind, ["wand"])) is None


@pytest.mark.parametrize("kind", MANY_BODIES)
def test_a_message_that_is_cut_short_gives_no_pose_and_raises_nothing(kind):
    data, picker = serialised(kind, ["wand", "quad"]), mocap.BodyPicker(kind, "quad")
    assert not any(picker.pick(data[:size]) for size in range(len(data)))
    assert "cannot be read" in picker.problem()
