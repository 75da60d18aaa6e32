"""The picture of a flight, as rviz2 would receive it."""

import math
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

from agile_control.commander import follow_request
from agile_control.config import load_config
from agile_control.core.messages import State
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Status
from agile_control.logs import Recorder
from agile_control.nodes.launching import middleware, supervisor
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.reference import load_trajectory
from agile_control.reference.track import Track
from agile_control.resources import share_path
from agile_control.sim.flight import fly

pytestmark = [pytest.mark.ros, pytest.mark.slow]

VIEW = yaml.safe_load((share_path("config") / "agile_control.rviz").read_text())
MANAGER = VIEW["Visualization Manager"]
DISPLAYS = [display for display in MANAGER["Displays"] if "Topic" in display]
CIRCLE = "ellipse:plane=horizontal,v=3,a=4.5,n=1"  # 2 m in radius
FENCE = {"safety.fence_min": [-6, -7, -1], "safety.fence_max": [6, 7, 9]}
PATIENCE = 300.0  # s


class Viewer:
    """Subscribes as the rviz configuration says, and keeps what each display would show."""

    def __init__(self, node):
        from rclpy import qos
        from rclpy.executors import SingleThreadedExecutor
        from visualization_msgs.msg import MarkerArray

        self.node, self.shown = node, defaultdict(list)
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        for display in DISPLAYS:
            assert display["Class"] == "rviz_default_plugins/MarkerArray"
            topic = display["Topic"]
            policies = {
                name.lower(): getattr(qos, f"{name}Policy")[
                    topic[f"{name} Policy"].upper().replace(" ", "_")
                ]
                for name in ("Reliability", "Durability", "History")
            }
            node.create_subscription(
                MarkerArray,
                topic["Value"],
                lambda array, name=Path(topic["Value"]).name: self._keep(name, array),
                qos.QoSProfile(depth=topic["Depth"], **policies),
            )

    def _keep(self, name, array):
        self.shown[name] += [marker for marker in array.markers if marker.action == marker.ADD]

    def look(self, *_):
        for _ in range(2 * len(DISPLAYS)):
            self._executor.spin_once(timeout_sec=0)

    def wait_for(self, condition, meanwhile=lambda: None):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, f"saw only {sorted(self.shown)}"
            meanwhile()
            self.look()
            time.sleep(0.02)

    def points(self, name):
        return np.array([(p.x, p.y, p.z) for p in self.shown[name][-1].points])


@pytest.fixture
def viewer(monkeypatch):
    import rclpy

    with private_domain() as domain:
        for name, value in (middleware.environment() | {"ROS_DOMAIN_ID": str(domain)}).items():
            monkeypatch.setenv(name, value)
        context = rclpy.Context()
        context.init(domain_id=domain)
        node = rclpy.create_node("viewer", namespace="uav1", context=context)
        yield Viewer(node)
        node.destroy_node()
        context.shutdown()


@pytest.fixture
def scene(viewer):
    from agile_control.nodes.viz.scene import Scene

    return Scene(viewer.node, load_config())


def located(**fields):
    return State(
        pose_age=0.0, **{name: np.array(value, float)[()] for name, value in fields.items()}
    )


def test_every_display_gets_its_markers_in_the_fixed_frame_during_a_simulated_flight(viewer):
    config = load_config(overrides=FENCE | {"safety.landing_speed": 1.0, "sample_rate": 250})
    trajectory = load_trajectory(CIRCLE, config, duration=1.0).shifted([0, -2, -4])
    graph = Graph(config, True, trajectory, composed=True, viz=True, namespace="uav1")
    flown = supervisor.fly(graph, int(os.environ["ROS_DOMAIN_ID"]), viewer.look)

    assert flown.summary["outcome"] == "completed"
    frames = {name: {m.header.frame_id for m in markers} for name, markers in viewer.shown.items()}
    fixed = MANAGER["Global Options"]["Fixed Frame"]
    expected = {Path(display["Topic"]["Value"]).name: {fixed} for display in DISPLAYS}
    assert frames == expected | {"track": set()}  # a circle has no gates
    ends = trajectory.sample([0.0, trajectory.duration])[:, :3]
    np.testing.assert_allclose(viewer.points("reference")[[0, -1]], ends, atol=1e-9)
    assert np.linalg.norm(viewer.points("flown") - ends[1], axis=1).min() < 0.5
    assert any("error 0.0" in marker.text for marker in viewer.shown["status"])
    edges = viewer.points("geofence").reshape(12, 2, 3)
    assert (
        sorted(np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1)) == [10] * 4 + [12] * 4 + [14] * 4
    )


def test_the_track_of_an_accepted_trajectory_is_drawn(viewer, scene):
    gate = {"position": [1, 2, 3], "heading_deg": 90, "width": 1.95, "height": 0.95}
    track = Track(start=[0, 0, 1], gates=[gate])
    trajectory = replace(load_trajectory(CIRCLE, duration=1.0), track=track)
    scene.take(Request("follow", trajectory=trajectory.to_bytes()))
    scene.status = Status(track_start=0.0, track_duration=trajectory.duration)
    viewer.wait_for(lambda: viewer.shown["track"], scene.draw)
    corners = np.unique(viewer.points("track").round(6), axis=0)
    np.testing.assert_allclose(corners, [[x, 2, z] for x in (0, 2) for z in (2.5, 3.5)])


def test_the_flown_path_keeps_only_its_newest_points(viewer, scene):
    from agile_control.nodes.viz.scene import TRAIL_POINTS

    for second in range(2 * TRAIL_POINTS):
        scene.take(located(time=second, position=[second, 0, 1]))
    viewer.wait_for(lambda: viewer.shown["flown"], scene.draw)
    assert viewer.points("flown")[:, 0].tolist() == list(range(TRAIL_POINTS, 2 * TRAIL_POINTS))


def test_a_refused_trajectory_is_not_drawn(viewer, scene):
    accepted, refused = (load_trajectory(CIRCLE, duration=seconds) for seconds in (1.0, 2.0))
    for request in (follow_request(accepted), follow_request(refused), Request("follow")):
        scene.take(request)
    scene.status = Status(track_start=5.0, track_duration=1.0)
    viewer.wait_for(lambda: viewer.shown["reference"], scene.draw)
    np.testing.assert_allclose(viewer.points("reference")[-1], accepted.sample([1.0])[0, :3])


def test_the_arrow_points_along_the_disturbance_and_the_red_rotors_are_in_front(viewer, scene):
    scene.state = located(position=[1, 2, 3], attitude=[0.8, 0, 0, 0.6])
    scene.command.external_force[:] = 0, -2, 0
    viewer.wait_for(lambda: viewer.shown["disturbance"] and viewer.shown["vehicle"], scene.draw)
    tail, tip = viewer.points("disturbance")
    assert tail.tolist() == [1, 2, 3] and np.sign(tip - tail).tolist() == [0, -1, 0]
    red = min(viewer.shown["vehicle"], key=lambda marker: marker.color.b)
    assert [point.x > 0 for point in red.points] == [True, True]
    assert (red.pose.orientation.w, red.pose.orientation.z) == (0.8, 0.6)


def test_a_lost_vehicle_is_reported_in_words_and_not_drawn(viewer, scene):
    scene.state = located(position=[math.nan] * 3)
    viewer.wait_for(lambda: viewer.shown["status"], lambda: scene.draw(silent=True))
    assert "no state is arriving" in viewer.shown["status"][-1].text
    assert not viewer.shown["vehicle"]


def test_the_transform_goes_from_the_map_to_this_vehicles_body(scene):
    scene.state = located(stamp=12.25, position=[1, 2, 3], attitude=[0.8, 0.6, 0, 0])
    message = scene.transform()
    header, shift, turn = message.header, message.transform.translation, message.transform.rotation
    assert (header.frame_id, message.child_frame_id) == ("map", "uav1/base_link")
    assert (header.stamp.sec, header.stamp.nanosec) == (12, 250_000_000)
    assert (shift.x, shift.y, shift.z, turn.x, turn.w) == (1, 2, 3, 0.6, 0.8)


def test_the_picture_and_the_description_use_the_named_frames_and_the_imus_mounting(viewer):
    from std_msgs.msg import String

    from agile_control.core.messages.standard import Frames
    from agile_control.nodes.transport import lossless
    from agile_control.nodes.viz.scene import Scene

    mounting = {"imu_rotation_deg": [0, 0, 90], "imu_position": [0.01, 0, 0.02]}
    config = load_config(overrides={"estimator": mounting, "vehicle.mass": 0.8})
    scene = Scene(viewer.node, config, Frames("world", "body", "gyro").within("/uav1"))
    scene.state, heard = located(position=[1, 2, 3]), []
    scene.draw()
    viewer.node.create_subscription(String, "robot_description", heard.append, lossless(1))
    viewer.wait_for(lambda: heard and viewer.shown["vehicle"], scene.draw)

    assert (
        viewer.shown["vehicle"][0].header.frame_id == scene.transform().header.frame_id == "world"
    )
    imu = scene.imu_transform()
    assert (imu.header.frame_id, imu.child_frame_id) == ("uav1/body", "uav1/gyro")
    shift, turn = imu.transform.translation, imu.transform.rotation
    assert (shift.x, shift.z, turn.z, turn.w) == pytest.approx((0.01, 0.02, 0.5**0.5, 0.5**0.5))

    robot = ElementTree.fromstring(heard[0].data)
    assert [link.get("name") for link in robot.iter("link")] == ["uav1/body", "uav1/gyro"]
    assert robot.find("link/inertial/mass").get("value") == "0.8"
    assert robot.find("joint/origin").attrib == {"xyz": "0.01 0 0.02", "rpy": "0 0 1.57079633"}
    front = [v for v in robot.iter("visual") if v.find("material").get("name") == "front"]
    hubs = [[float(n) for n in visual.find("origin").get("xyz").split()[:2]] for visual in front]
    np.testing.assert_allclose(hubs, [[0.0783, 0.1161], [0.0783, -0.1161]], atol=1e-4)


def test_tf_is_published_where_tf2_is_installed(viewer, scene):
    messages, heard = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not installed"), []
    viewer.node.create_subscription(messages.TFMessage, "/tf", heard.append, 100)
    scene.state = located(position=[1, 2, 3])
    viewer.wait_for(lambda: heard, scene.draw)
    assert list(heard[0].transforms) == [scene.transform()]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, config = (
        tmp_path_factory.mktemp("flight"),
        load_config(overrides={"controller": "dfbc"}),
    )
    with Recorder(folder, config) as recorder:
        fly(
            config,
            load_trajectory(CIRCLE, config, duration=1.0),
            recorder=recorder,
            start="reference",
        )
    return folder


def launch_command(bag):
    pytest.importorskip("launch_ros", reason="launch_ros is not installed")
    script = (
        "import runpy, sys, launch\n"
        "from launch.actions import SetLaunchConfiguration as Set\n"
        "arguments = {'bag': sys.argv[2], 'rviz': 'false', 'namespace': 'uav1', 'speed': '5'}\n"
        "description = runpy.run_path(sys.argv[1])['generate_launch_description']()\n"
        "service = launch.LaunchService(noninteractive=True)\n"
        "settings = [Set(*item) for item in arguments.items()]\n"
        "service.include_launch_description(launch.LaunchDescription([*settings, description]))\n"
        "sys.exit(service.run())\n"
    )
    return [sys.executable, "-c", script, share_path("launch") / "replay.launch.py", bag]


def player_command(bag):
    player = [sys.executable, "-m", "agile_control.nodes.viz.player"]
    return [*player, bag, "--speed", "5", "--ros-args", "-r", "__ns:=/uav1"]


@pytest.mark.parametrize("command", [player_command, launch_command])
def test_a_replay_draws_the_flight_and_can_command_nothing(viewer, recorded, command):
    node, layers = viewer.node, ("vehicle", "reference", "flown", "disturbance", "status")
    with subprocess.Popen(command(recorded), cwd=recorded) as process:
        try:
            viewer.wait_for(
                lambda: process.poll() is not None or all(viewer.shown[name] for name in layers)
            )
            assert process.poll() is None
            viewer.wait_for(lambda: "player" in node.get_node_names())
            assert sorted(node.get_node_names()) == ["player", "viewer"]
            topics = dict(node.get_publisher_names_and_types_by_node("player", "/uav1"))
            others = {name for name in topics if not name.startswith("/uav1/viz/")}
            assert others <= {
                "/tf",
                "/tf_static",
                "/uav1/robot_description",
                "/rosout",
                "/parameter_events",
            }
            assert not node.get_client_names_and_types_by_node("player", "/uav1")
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
    radii = np.linalg.norm(viewer.points("reference")[:, :2], axis=1)
    np.testing.assert_allclose(radii, 2.0, atol=1e-3)


def test_the_player_names_a_missing_bag(viewer, tmp_path):
    command = player_command(tmp_path / "absent")
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert run.returncode == 2
    assert "absent" in run.stderr and "Traceback" not in run.stderr
