"""The services, command topics and parameters, on a simulated vehicle in a namespace."""

import json
import math
import os
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from stack import SHORT, running, trajectory_message

from agile_control.config import load_config
from agile_control.core.messages import State, cdr, topics
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.supervisor import quietly, start

pytestmark = pytest.mark.ros


class Vehicle:
    def __init__(self, client):
        self.client = client
        self.statuses, self.events = client.listen(topics.STATUS), client.listen(topics.EVENTS, 100)
        client.wait_for(lambda: self.statuses and self.statuses[-1].can_arm)

    def await_event(self, mode, since):
        """The number of the first event in a mode, from the event `since` on."""
        self.client.wait_for(lambda: mode in [event.mode for event in self.events[since:]])
        return [event.mode for event in self.events].index(mode, since)

    def fresh(self, topic):
        heard = self.client.listen(topic)
        now = max(each.stamp for each in self.statuses + self.events)
        subscription = list(self.client.node.subscriptions)[-1]
        self.client.wait_for(
            lambda: heard and (topic not in topics.OWN_TYPES or heard[-1].stamp >= now)
        )
        self.client.node.destroy_subscription(subscription)
        return heard[-1]

    def fly_by(self, topic, message, through):
        # The refusal also proves that the two ends have met, so one message is then enough.
        stray = type(message)()
        stray.header.frame_id = "base_link"
        sending = self.client.node.create_timer(0.1, lambda: self.client.send(topic, stray))
        refusal = f"{topic} refused: its frame is base_link"
        self.client.wait_for(lambda: refusal in self.statuses[-1].warning)
        sending.cancel()
        since = len(self.events)
        self.client.send(topic, message)
        self.await_event("hover", self.await_event(through, since))

    @contextmanager
    def streaming(self, topic, message_at):
        """Answer the newest state with a message. Gives the list of states."""
        from agile_control.nodes.transport import best_effort, ros_class

        states, node = [], self.client.node

        def answer(data):
            states.append(cdr.decode_into(data, State()))
            self.client.send(topic, message_at(states[-1].stamp))

        kind = ros_class(topics.STATE)
        subscription = node.create_subscription(
            kind, topics.STATE, answer, best_effort(1), raw=True
        )
        yield states
        node.destroy_subscription(subscription)

    def await_mode(self, mode):
        self.client.wait_for(lambda: self.statuses[-1].mode == mode)

    def hover(self):
        """Bring it into hover from wherever the last test left it."""
        self.client.wait_for(lambda: self.statuses[-1].can_arm or self.statuses[-1].mode == "hover")
        if self.statuses[-1].can_arm:
            since = len(self.events)
            assert self.client.call("arm").success
            assert self.client.call("takeoff").success
            self.await_event("hover", since)
            self.client.wait_for(lambda: self.statuses[-1].mode == "hover")


@pytest.fixture(scope="module")
def vehicle(tmp_path_factory):
    config = load_config(overrides=SHORT | {"controller": "dfbc", "ros.clock": True})
    graph = Graph(config, simulated=True, namespace="uav1", mocap_topic="/vicon/uav1")
    with running(graph, tmp_path_factory.mktemp("session")) as client:
        yield Vehicle(client)


def follow(vehicle, trajectory, wait=True):
    from agile_control.srv import Follow

    send = vehicle.client.call if wait else vehicle.client.ask
    return send("follow", Follow, trajectory=str(trajectory))


def test_nothing_arms_by_itself_and_a_refusal_has_its_reason(vehicle):
    assert vehicle.statuses[-1].mode == "disarmed"
    reply = vehicle.client.call("takeoff")
    assert not reply.success
    assert "disarmed" in reply.message


def test_vehicle_keys_change_while_disarmed_and_reach_every_node(vehicle):
    client = vehicle.client
    assert client.set_parameter("controller", "vehicle.lift", 0.011).successful
    for node in ("estimator", "inner_loop"):
        client.wait_for(lambda node=node: client.parameter(node, "vehicle.lift") == 0.011)


@pytest.mark.parametrize(
    ("node", "name", "value", "reason"),
    [
        ("controller", "vehicle.mass", -1.0, "vehicle.mass"),
        ("controller", "vehicle.mass", 50, "hover"),
        ("controller", "vehicle.mass", None, "deleted"),
        ("controller", "vehicle.drag", [0.1, 0.2], "vehicle.drag"),
        ("controller", "link.baud", 115200, "restart"),
        ("inner_loop", "vehicle.mass", 0.8, "/uav1/controller"),
    ],
)
def test_a_bad_parameter_is_refused_and_changes_nothing(vehicle, node, name, value, reason):
    before = vehicle.client.parameter(node, name)
    result = vehicle.client.set_parameter(node, name, value)
    assert not result.successful
    assert reason in result.reason
    assert vehicle.client.parameter(node, name) == before


def test_any_node_takes_the_value_that_it_has_so_that_a_whole_dump_loads(vehicle):
    baud = vehicle.client.parameter("inner_loop", "link.baud")
    assert vehicle.client.set_parameter("inner_loop", "link.baud", baud).successful


def test_a_parameter_imports_nothing(vehicle, tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    result = vehicle.client.set_parameter("controller", "controller", f"{tmp_path}/mine.py:Mine")
    assert "is not loaded" in result.reason
    assert not (tmp_path / "ran").exists()


def test_the_standard_topics_carry_the_hovering_vehicle(vehicle):
    vehicle.hover()
    odometry, imu = vehicle.fresh(topics.ODOMETRY), vehicle.fresh(topics.IMU)
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("map", "uav1/base_link")
    assert 0 < odometry.pose.covariance[0] < 1e-4
    assert vehicle.fresh(topics.BATTERY).header.frame_id == "uav1/base_link"
    assert 0 < vehicle.fresh(topics.CLOCK).clock.sec <= vehicle.fresh(topics.STATE).stamp
    assert odometry.pose.pose.position.z == pytest.approx(0.5, abs=0.05)
    assert imu.linear_acceleration.z == pytest.approx(9.81, abs=4)
    assert vehicle.client.node.count_publishers("/uav1/mocap/pose") == 1
    # A real vehicle may be listening there.
    assert vehicle.client.node.count_publishers("/vicon/uav1") == 0


def test_in_hover_gains_and_the_controller_change_but_not_the_vehicle(vehicle):
    vehicle.hover()
    client = vehicle.client
    assert client.set_parameter("controller", "control.pid_proportional", [21, 21, 9]).successful
    assert "disarmed" in client.set_parameter("controller", "vehicle.mass", 0.8).reason
    assert client.set_parameter("controller", "controller", "nmpc").successful
    path = vehicle.fresh(topics.PREDICTION)
    assert len(path.poses) > 5
    assert path.poses[-1].pose.position.z == pytest.approx(0.5, abs=0.05)
    assert client.set_parameter("controller", "controller", "dfbc").successful


def test_a_goal_from_rviz_is_flown_to_at_the_present_height(vehicle):
    from geometry_msgs.msg import PoseStamped

    vehicle.hover()
    goal = PoseStamped()
    goal.header.frame_id, goal.pose.position.x = "map", 0.4
    goal.pose.orientation.z, goal.pose.orientation.w = math.sin(0.25), math.cos(0.25)
    vehicle.fly_by(topics.COMMAND_POSE, goal, through="go-to")
    state = vehicle.fresh(topics.STATE)
    np.testing.assert_allclose(state.position, [0.4, 0, 0.5], atol=0.05)
    assert 2 * math.atan2(state.attitude[3], state.attitude[0]) == pytest.approx(0.5, abs=0.05)


def test_a_trajectory_message_is_flown(vehicle):
    vehicle.hover()
    message = trajectory_message([(0, (0.4, 0, 0.5)), (1, (0.4, 0.5, 0.5))])
    vehicle.fly_by(topics.COMMAND_TRAJECTORY, message, "lead-in")
    np.testing.assert_allclose(vehicle.fresh(topics.STATE).position, [0.4, 0.5, 0.5], atol=0.05)


def round_a_circle(t):
    c, s = 0.4 * math.cos(2 * t), 0.4 * math.sin(2 * t)
    return (c, 0.5 + s, 0.5), (-2 * s, 2 * c, 0), (-4 * c, -4 * s, 0)


@pytest.mark.parametrize("times", [[0], [0, 0.2, 0.4]], ids=["set_points", "receding_horizon"])
def test_a_stream_is_tracked_and_the_operator_outranks_it(vehicle, times):
    def message_at(now):
        return trajectory_message([(t, *round_a_circle(now + t)) for t in times])

    def is_tracking():
        errors = [math.dist(s.position, round_a_circle(s.stamp)[0]) for s in states[-50:]]
        return len(errors) == 50 and max(errors) < 0.03

    vehicle.hover()
    client = vehicle.client
    with vehicle.streaming(topics.COMMAND_TRAJECTORY, message_at) as states:
        client.wait_for(is_tracking)
        assert client.call("hover").success
        client.wait_for(lambda: "hover holds" in vehicle.statuses[-1].warning)
        vehicle.await_mode("hover")
        assert client.call("resume").success
        vehicle.await_mode("stream")
    vehicle.await_mode("hover")


def test_another_node_flies_by_thrust_until_it_falls_silent(vehicle):
    from agile_control.msg import ThrustSetpoint

    vehicle.hover()
    weight = 4 * load_config().vehicle.hover_thrust
    climb = ThrustSetpoint(use_body_rate=True, collective=1.05 * weight)
    with vehicle.streaming(topics.COMMAND_THRUST, lambda _: climb) as states:
        vehicle.await_mode("external")
        vehicle.client.wait_for(lambda: states[-1].velocity[2] > 0.1)
    vehicle.await_mode("hover")


def test_follow_says_what_is_wrong_with_a_file(vehicle, tmp_path):
    (tmp_path / "gap.csv").write_text("t,x,y,z\n0,0,0,1\n1,,0,1\n2,1,0,1\n")
    reply = follow(vehicle, tmp_path / "gap.csv")
    assert not reply.success
    assert "gap.csv, line 3" in reply.message
    assert "name a trajectory" in follow(vehicle, "").message


def test_a_slow_load_stalls_nothing_and_a_newer_command_overrides_it(vehicle):
    vehicle.hover()
    client, tasks = vehicle.client, Path(f"/proc/{vehicle.client.children['controller'].pid}/task")
    (loader,) = map(int, "".join(path.read_text() for path in tasks.glob("*/children")).split())
    os.kill(loader, signal.SIGSTOP)
    try:
        first = follow(vehicle, "ellipse:plane=horizontal,v=2,a=4,n=1", wait=False)
        later = vehicle.statuses[-1].stamp + 0.5
        client.wait_for(lambda: vehicle.statuses[-1].stamp > later)
        client.parameter("controller", "controller")  # by now it has heard the `follow`
        assert client.call("hover").success
        assert not first.done()
    finally:
        os.kill(loader, signal.SIGCONT)
    client.wait_for(first.done)
    assert "newer command" in first.result().message


def test_the_action_gives_progress_and_a_result_and_can_be_cancelled(vehicle, tmp_path):
    from action_msgs.msg import GoalStatus
    from rclpy.action import ActionClient

    from agile_control.action import FollowTrajectory

    vehicle.hover()
    client, progress = vehicle.client, []
    action = ActionClient(client.node, FollowTrajectory, "follow_trajectory")
    client.wait_for(action.server_is_ready)

    def outcome(rows, meanwhile=lambda goal: None):
        (tmp_path / "path.csv").write_text(f"t,x,y,z\n0,0.4,0.5,0.5\n{rows}")
        progress.clear()
        sent = action.send_goal_async(
            FollowTrajectory.Goal(trajectory=str(tmp_path / "path.csv")),
            lambda message: progress.append(message.feedback.progress),
        )
        client.wait_for(sent.done)
        ended = sent.result().get_result_async()
        client.wait_for(lambda: ended.done() or progress)
        meanwhile(sent.result())
        client.wait_for(ended.done)
        return ended.result().status, ended.result().result.message

    assert outcome("1,0.4,0.6,0.5")[0] == GoalStatus.STATUS_SUCCEEDED
    assert progress == sorted(progress)
    status, message = outcome("1,,0,1")
    assert (status, "line 3" in message) == (GoalStatus.STATUS_ABORTED, True)
    status, message = outcome("500,2,0,0.5", lambda _: client.call("hover"))
    assert (status, "newer command" in message) == (GoalStatus.STATUS_ABORTED, True)
    status, _ = outcome("500,2,0,0.5", lambda goal: goal.cancel_goal_async())
    assert status == GoalStatus.STATUS_CANCELED
    client.wait_for(lambda: vehicle.statuses[-1].mode == "hover")


def test_follow_flies_a_file_and_land_ends_it(vehicle, tmp_path):
    vehicle.hover()
    (tmp_path / "long.csv").write_text("t,x,y,z\n0,0.4,0.5,0.5\n500,2,0,0.5\n")
    since = len(vehicle.events)
    assert follow(vehicle, tmp_path / "long.csv").success
    vehicle.await_event("track", since)
    assert vehicle.client.call("land").success
    vehicle.await_event("disarmed", since)


def test_kill_works_with_the_controller_dead(vehicle):
    client = vehicle.client
    client.wait_for(lambda: vehicle.statuses[-1].can_arm)
    assert client.call("arm").success
    client.wait_for(lambda: vehicle.fresh(topics.SENSORS).board_armed)
    client.children["controller"].kill()
    assert client.call("kill").success
    client.wait_for(lambda: vehicle.statuses[-1].mode == "killed")
    client.wait_for(lambda: not vehicle.fresh(topics.SENSORS).board_armed)


def test_a_restarted_controller_keeps_the_live_changes(vehicle):
    from agile_control.nodes.transport import lossless

    client = vehicle.client
    if client.children["controller"].poll() is None:  # run alone, the test must see to that
        assert client.set_parameter("controller", "vehicle.lift", 0.011).successful
        client.wait_for(lambda: client.parameter("inner_loop", "vehicle.lift") == 0.011)
        client.children["controller"].kill()
    client.children["controller"].wait()
    # It is published once, perhaps before the new node has met ours.
    configurations = client.listen(topics.CONFIGURATION, lossless(1))
    process = next(each for each in client.processes if each.name == "controller")
    client.children["controller"] = start(quietly(process, client.node.context.get_domain_id()))
    client.wait_for(lambda: configurations)
    assert json.loads(configurations[-1].data)["vehicle"]["lift"] == 0.011
    client.wait_for(lambda: client.parameter("controller", "vehicle.lift") == 0.011)
