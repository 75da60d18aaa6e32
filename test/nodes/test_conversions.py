"""ROS messages to and from ours, where no node need run."""

import math

import numpy as np
import pytest
from stack import client_in, trajectory_message

from agile_control.cli.preflight.mocap import judge_poses
from agile_control.config import load_config
from agile_control.core.messages import Pose, State, standard, topics
from agile_control.errors import InputError
from agile_control.nodes.launching.claims import private_domain

pytestmark = pytest.mark.ros


def circle(t):
    c, s = math.cos(2 * t), math.sin(2 * t)
    return (c, s, 1.0), (-2 * s, 2 * c, 0.0), (-4 * c, -4 * s, 0.0)


def horizon_of(times, derivatives, start=100.0, end=math.inf):
    from rclpy.serialization import serialize_message

    from agile_control.nodes.controller.horizon import Horizon
    from agile_control.nodes.transport.commands import TrajectoryMessage

    message = trajectory_message([(t, *circle(t)[: derivatives + 1]) for t in times])
    return Horizon(TrajectoryMessage(serialize_message(message), "map").points(), start, end)


@pytest.mark.parametrize(
    ("derivatives", "tolerances"), [(2, (1e-4, 1e-3, 0.03)), (1, (1e-4, 1e-3, 0.03)), (0, (0.006,))]
)
def test_a_horizon_is_followed_between_its_points(derivatives, tolerances):
    horizon = horizon_of(np.arange(11) / 10, derivatives)
    for t in np.arange(0, 0.99, 0.013):
        point = horizon.at(100 + t)
        found = point.position, point.velocity, point.acceleration
        for value, truth, tolerance in zip(found, circle(t), tolerances, strict=False):
            np.testing.assert_allclose(value, truth, atol=tolerance)
    assert horizon.at(101.01) is None


def test_a_horizon_ends_when_its_stream_has_stopped():
    horizon = horizon_of([0, 1, 2], 2, end=100.3)
    assert horizon.at(100.29)
    assert horizon.at(100.31) is None


def test_waypoints_cannot_be_streamed():
    horizon = horizon_of([0, 0, 0], 0)
    with pytest.raises(InputError, match="time_from_start"):
        horizon.at(100.0)
    assert horizon.at(100.1) is None


def test_a_goal_must_be_in_the_frame_that_the_key_names():
    from agile_control.nodes.transport.commands import goal_request

    goal = standard.encode_pose(Pose(position=np.array([1.0, 2, 3])), standard.Frames("world"))
    assert goal_request(goal, "world", 0.0).position.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match=r"world, not map \(ros.world_frame\)"):
        goal_request(goal, "map", 0.0)


def test_odometry_has_the_filters_variances_with_the_twists_in_the_body_frame():
    from nav_msgs.msg import Odometry
    from rclpy.serialization import deserialize_message

    state = State(attitude=np.array([0.5, 0.5, 0.5, 0.5]), gyro_noise=0.5)  # body x is world y
    state.position_sigma[:], state.attitude_sigma[:] = (1, 2, 3), (4, 5, 6)
    state.velocity_sigma[:] = 7, 8, 9
    frames = standard.Frames().within("/lab/uav2")
    odometry = deserialize_message(standard.encode_odometry(state, frames), Odometry)
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("map", "lab/uav2/base_link")
    assert odometry.pose.covariance.tolist() == np.diag([1, 4, 9, 16, 25, 36]).ravel().tolist()
    twist = np.diag([64, 81, 49, 0.25, 0.25, 0.25])
    assert odometry.twist.covariance.tolist() == twist.ravel().tolist()


@pytest.mark.parametrize("frame", ["a", "ab", "abc", "abcd"])
def test_the_battery_has_its_voltage_and_nothing_made_up(frame):
    from rclpy.serialization import deserialize_message
    from sensor_msgs.msg import BatteryState

    data = standard.encode_battery(State(1.5, voltage=15.25), standard.Frames(body=frame))
    battery = deserialize_message(data, BatteryState)
    assert (battery.header.frame_id, battery.voltage, battery.present) == (frame, 15.25, True)
    assert math.isnan(battery.percentage)
    assert not deserialize_message(standard.encode_battery(State()), BatteryState).present


def test_the_mocaps_type_is_found_and_one_that_cannot_be_taken_is_named():
    from nav_msgs.msg import Odometry
    from std_msgs.msg import String

    from agile_control.nodes.transport.mocap import MocapInput

    with private_domain() as domain, client_in(domain) as vehicle, client_in(domain) as driver:
        mocap = MocapInput(vehicle.node, "", "base_link")
        mocap.expect_pose_stamped()
        wrong = driver.node.create_publisher(String, topics.POSE, 1)
        problem = vehicle.wait_for(lambda: mocap.look() or mocap.problem())
        assert "/mocap/pose: its type std_msgs/msg/String cannot be taken" in problem
        driver.node.destroy_publisher(wrong)
        odometry = Odometry(child_frame_id="quad")
        odometry.pose.pose.position.y = 2.5
        data = vehicle.wait_for(
            lambda: driver.send(topics.POSE, odometry) or mocap.look() or mocap.take()
        )
        assert standard.decode_pose_into(data, Pose()).position[1] == 2.5
        assert mocap.problem() == ""


@pytest.mark.parametrize(
    ("delay", "verdict"), [(0.005, "ok"), (0.1, "fail"), (0.3, "fail"), (5, "fail"), (3600, "warn")]
)
def test_doctor_fails_a_long_delay_and_only_warns_of_another_clock(delay, verdict):
    heard = [(1e4 + i / 100 + delay, Pose(1e4 + i / 100, np.ones(3))) for i in range(100)]
    findings = {each.name: each for each in judge_poses(heard, load_config())}
    assert findings["mocap delay"].verdict == verdict
