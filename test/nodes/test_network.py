"""The gateway: its pacing, its environment, and real nodes behind a bad link."""

import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest
from stack import PATIENCE, client_in, wait_for

from agile_control.config import load_config
from agile_control.core.messages import Pose, State, standard, topics
from agile_control.errors import InputError
from agile_control.nodes.gateway.uplink import WINDOW, Uplink
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.middleware import addresses
from agile_control.nodes.launching.session import Session
from agile_control.nodes.transport.firewall import filter_sockets

# The process namespace ends whatever is left when the program ends.
UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"]
PROBE = "ip link add type veth && tc qdisc add dev veth0 root tbf rate 1mbit burst 4kb limit 4kb"
STAGES = {
    "watched": "a stranger only watches and status and doctor say so",
    "reachable": "topics services and parameters reach an admitted computer",
    "confined": "only a remote follow is held to one folder",
    "isolated": "only the gateways have sockets",
    "refused": "a simulation does not join a namesake",
    "deaf": "commands for a simulation do not act on its real namesake",
    "grounded": "a namesake on any computer stops arming",
    "unstalled": "a frozen open gateway holds up nothing",
    "throttled": "poses come in and telemetry leaves a slow link room",
    "vanishing": "the board is answered while the ground station is gone",
    "lossy": "poses telemetry and calls pass a link that loses a fifth",
    "killed": "a new program can kill through a full link",
    "survived": "the end of the gateway is reported and stops nothing",
}


@pytest.mark.ros
@pytest.mark.slow
def test_on_a_bad_network(tmp_path):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "tc"))):
        pytest.skip("needs util-linux and iproute2")
    if subprocess.run([*UNSHARE, "sh", "-c", PROBE], capture_output=True, timeout=60).returncode:
        pytest.skip("needs permission to make network namespaces")
    done = subprocess.run(
        [*UNSHARE, sys.executable, Path(__file__).with_name("bad_network.py"), tmp_path],
        capture_output=True,
        text=True,
        timeout=PATIENCE + 60,
    )
    held = done.stdout.split() + ([] if shutil.which("nft") else ["lossy"])
    assert not [what for stage, what in STAGES.items() if stage not in held], done.stderr


def environments(folder, **fields):
    graph = Graph(load_config(overrides={"link.port": "/dev/ttyTHS2"}), False, **fields)
    return {process.name: process.environment for process in graph.prepare(Session(folder))}


def profile_of(environment):
    (path,) = (value for name, value in environment.items() if name.endswith("PROFILES_FILE"))
    return ElementTree.parse(path)


@pytest.mark.parametrize("composed", [False, True])
def test_the_network_changes_nothing_for_the_nodes_that_fly(tmp_path, composed):
    alone = environments(tmp_path, composed=composed, viz=True)
    joined = environments(tmp_path, composed=composed, viz=True, network=True)
    assert joined.pop("open_gateway") == joined["gateway"]
    profile = profile_of(joined.pop("gateway"))
    assert joined == alone | {"relay": alone["viz"]}
    assert [kind.text for kind in profile.iterfind(".//{*}type")] == ["UDPv4"]
    assert profile.findtext(".//{*}non_blocking_send") == "true"


def test_static_peers_are_kept_without_the_blocking_transport_that_ros_adds(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_STATIC_PEERS", "192.0.2.10; 192.0.2.11")
    gateway = environments(tmp_path, network=True)["gateway"]
    assert gateway["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "SYSTEM_DEFAULT"
    peers = [each.text for each in profile_of(gateway).iterfind(".//{*}address")]
    assert peers == ["127.0.0.1", "192.0.2.10", "192.0.2.11"]
    monkeypatch.setenv("ROS_STATIC_PEERS", "a..b")
    with pytest.raises(InputError, match="ROS_STATIC_PEERS"):
        environments(tmp_path, network=True)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("RMW_IMPLEMENTATION", "rmw_cyclonedds_cpp"), ("FASTDDS_DEFAULT_PROFILES_FILE", "mine.xml")],
)
def test_the_users_middleware_is_the_gateways_alone(tmp_path, monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    processes = environments(tmp_path, network=True)
    assert not [name for name in processes["gateway"] if name.startswith("RMW") or "FILE" in name]
    assert processes["bridge"]["RMW_IMPLEMENTATION"] == "rmw_fastrtps_cpp"


@pytest.mark.parametrize("kind", ["AF_INET, SOCK_STREAM", "AF_INET6, SOCK_DGRAM"])
def test_a_socket_that_cannot_be_filtered_is_refused(kind):
    program = (
        f"from {filter_sockets.__module__} import filter_sockets; from socket import *;"
        f" held = socket({kind}); filter_sockets([])"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert b"TCP or IPv6" in ended.stderr or b"not supported by protocol" in ended.stderr


def test_computers_are_admitted_by_address_or_name():
    names = load_config(overrides={"ros.admit": "192.0.2.10, localhost"}).ros.admit
    assert set(addresses(names, "ros.admit")) == {"192.0.2.10", "127.0.0.1"}


@pytest.mark.parametrize("name", ["192.0.2", "192.0.2.300", "", "a..b"])
def test_a_mistyped_address_admits_nobody(name):
    with pytest.raises(InputError, match=r"ros\.admit"):
        addresses([name], "ros.admit")


@pytest.mark.ros
def test_a_remote_follow_leaves_its_folder_by_no_way(tmp_path, monkeypatch):
    from agile_control.nodes.controller.loader import confined

    monkeypatch.chdir(tmp_path)
    for name in ("open/laps/one.csv", "secret.csv", "open_too/secret.csv", "track:x/secret.csv"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    Path("open/link.csv").symlink_to("../secret.csv")
    Path("open/up").symlink_to("..")
    inside = str(tmp_path / "open/laps/one.csv")
    assert confined("laps/one.csv", "open") == confined(inside, "open") == inside
    assert confined("track:lemniscate-a", "open") == "track:lemniscate-a"
    outside = ["secret.csv", "../secret.csv", "../open_too/secret.csv", "link.csv", "up/secret.csv"]
    for spec in (*outside, str(tmp_path / "secret.csv"), "track:x/secret.csv", "../none", "laps"):
        with pytest.raises(InputError, match=r"ros\.trajectory_folder"):
            confined(spec, "open")


@pytest.mark.ros
def test_a_simulations_odometry_is_no_motion_capture():
    from agile_control.nodes.transport import Outlet, best_effort
    from agile_control.nodes.transport.mocap import MocapInput

    with private_domain() as domain, client_in(domain) as vehicle, client_in(domain) as other:
        estimator = type(other.node)("estimator", namespace="twin", context=other.node.context)
        Outlet(estimator, topics.TRUTH, best_effort(1))
        simulated, real = (
            Outlet(node, "/mocap/pose", best_effort(1), topics.ROS_TYPES[topics.ODOMETRY])
            for node in (estimator, other.node)
        )
        mocap, frames = MocapInput(vehicle.node, "", "base_link"), standard.Frames("map", "a", "b")

        def hear(outlet, stamp):
            mocap.look()
            outlet.publish(standard.encode_odometry(State(stamp=stamp, time=stamp), frames))
            return mocap.take()

        wait_for(
            lambda: (
                "estimator" in vehicle.node.get_node_names()
                and vehicle.node.count_publishers("/twin/sim/truth")
            )
        )
        assert "a simulation publishes" in wait_for(
            lambda: hear(simulated, 12.0) or mocap.problem()
        )
        pose = wait_for(lambda: hear(real, 1.8e9))
        assert standard.decode_pose_into(pose, Pose()).stamp == 1.8e9


def offer(rate, stuck=0, limit=0.0):
    """For 5 s, a link of `rate` [bytes/s] is offered 1 kB states at 1 kHz, and 10 reports a second.

    Returns what was sent of each, and the longest queue.
    """
    queued, longest, sent = 0.0, 0.0, Counter()

    def publish(topic, data):
        nonlocal queued
        queued += len(data)
        sent[topic] += 1
        return 1

    uplink = Uplink(lambda: stuck + 1000 * -int(-queued // 1000), limit)
    for tick in range(5000):
        uplink.put("state", bytes(1000), 100)
        if tick % 100 == 0:
            uplink.put("report", bytes(1000), 100)
        uplink.send(tick / 1000, publish)
        longest, queued = max(longest, queued), max(queued - rate / 1000, 0.0)
    return sent, longest


def test_a_slow_link_is_used_fully_with_a_short_queue_and_rare_topics_lose_nothing():
    sent, longest = offer(rate=125_000)
    assert sent.total() == pytest.approx(5 * 125, abs=10)
    assert sent["report"] == 50
    assert longest <= WINDOW + 1000


def test_packets_for_a_computer_that_is_off_do_not_hold_up_the_others():
    sent, _ = offer(rate=1e7, stuck=50_000)
    assert sent == {"state": 5000, "report": 50}


def test_a_link_that_stands_still_never_fills_the_socket():
    assert offer(rate=0.0)[1] < 110_000


def test_the_telemetry_limit_holds_on_a_fast_link():
    assert 1000 * offer(rate=1e7, limit=100_000)[0].total() == pytest.approx(460_000, rel=0.03)
