import importlib.util
import os
import pickle
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from stack import PATIENCE, SHORT

from agile_control.config import load_config
from agile_control.core.messages.topics import ROS_TYPES
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.description import ARGUMENTS, plan
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.session import Session
from agile_control.resources import share_path

pytestmark = pytest.mark.ros
needs_launch = pytest.mark.skipif(
    importlib.util.find_spec("launch_ros") is None, reason="launch_ros is not installed"
)
STAGES = ["bridge", "estimator", "controller", "inner_loop"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_DOMAIN_ID", "228")


def launched(simulated, **arguments):
    """The processes by name."""
    processes = plan("sitl" if simulated else "flight", arguments, Session(Path.cwd()))
    return {process.name: process for process in processes}


def told(simulated, **arguments):
    """What the nodes of a launch are told."""
    launched(simulated, **arguments)
    return pickle.loads(Session(Path.cwd()).options_file.read_bytes())


def test_sitl_is_the_vehicles_graph_and_a_simulator():
    on_vehicle = list(launched(False, port="/dev/ttyTHS2"))
    assert on_vehicle == [*STAGES, "recorder", "viz"]
    assert set(launched(True)) == {*on_vehicle, "sim"}
    assert list(launched(True, composed="True", record="false", viz="0")) == ["onboard", "sim"]


def test_the_vehicle_needs_a_fence_and_its_guards_whatever_the_files_say():
    Path("lax.yaml").write_text("safety: {fence_required: false, guards: false}")
    safety = told(False, port="/dev/ttyTHS2", config="lax.yaml", preset="paper")["config"].safety
    assert safety.fence_required
    assert safety.guards
    assert not told(True)["config"].safety.fence_required


def test_the_vehicle_stays_on_this_computer_unless_told():
    for process in launched(False, port="/dev/ttyTHS2").values():
        assert process.environment["FASTDDS_BUILTIN_TRANSPORTS"].startswith("SHM")
        assert process.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "SYSTEM_DEFAULT"


def test_no_stall_of_a_shared_memory_port_outlasts_the_backups_patience():
    environment = launched(False, port="/dev/ttyTHS2")["bridge"].environment
    (path,) = (value for name, value in environment.items() if name.endswith("PROFILES_FILE"))
    profile = ElementTree.parse(path)
    stall = int(profile.findtext(".//{*}healthy_check_timeout_ms")) / 3000
    assert stall < load_config().safety.command_timeout / 2
    assert [kind.text for kind in profile.iterfind(".//{*}type")] == ["SHM"]
    assert profile.findtext(".//{*}useBuiltinTransports") == "false"


def test_the_nodes_read_the_very_configuration_that_was_checked():
    Path("a.yaml").write_text("vehicle: {mass: 0.8, rotor_inertia: 1e-6}\nplant: {mass: 0.9}")
    Path("b.yaml").write_text("vehicle: {mass: 0.7}")
    config = told(True, config="a.yaml, b.yaml", preset="paper", controller="dfbc")["config"]
    assert (config.vehicle.mass, config.controller) == (0.7, "dfbc")
    assert config == load_config(["a.yaml", "b.yaml"], {"controller": "dfbc"}, "paper")


@pytest.mark.parametrize(
    ("simulated", "arguments", "message"),
    [
        (False, {}, "port:="),
        (True, {"composed": "maybe"}, "true or false"),
        (True, {"namespace": "uav 1"}, "namespace"),
        (True, {"mocap_topic": "a:=b"}, "mocap_topic"),
        (True, {"network": "true", "admit": "192.0.2"}, "ros.admit"),
        (True, {"controller": "pid"}, "controller"),
        (True, {"config": "absent.yaml"}, "absent.yaml"),
        (True, {"trajectory": "absent.csv"}, "absent.csv"),
    ],
)
def test_a_bad_launch_argument_is_named_and_leaves_nothing(simulated, arguments, message):
    with pytest.raises(InputError, match=message):
        launched(simulated, **arguments)
    assert not list(Path.cwd().iterdir())


def test_a_middleware_that_lets_strangers_in_is_refused_and_leaves_nothing(monkeypatch):
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")
    with pytest.raises(InputError, match="rmw_zenoh_cpp"):
        launched(True, network="true")
    assert not list(Path.cwd().iterdir())


def test_an_earlier_bag_is_never_recorded_over():
    Path("run/bag").mkdir(parents=True)
    with pytest.raises(InputError, match="earlier flight"):
        launched(True, bag="run")
    assert told(True)["out"] != told(True)["out"]


def test_a_composed_node_cannot_be_killed_alone():
    with pytest.raises(InputError, match="--composed"):
        Graph(load_config(), simulated=True, composed=True, faults=("controller-kill@1",))


def test_the_manual_names_every_topic_and_launch_argument():
    manual = (Path(__file__).parents[2] / "docs" / "ros.md").read_text(encoding="utf-8")
    names = [*ROS_TYPES, *ARGUMENTS["sitl"], *ARGUMENTS["flight"]]
    assert [name for name in names if f"`{name}`" not in manual] == []


@needs_launch
@pytest.mark.parametrize("name", ["sitl", "flight", "replay"])
def test_each_launch_file_declares_its_arguments(name):
    from launch.launch_description_sources import get_launch_description_from_python_launch_file

    path = share_path("launch") / f"{name}.launch.py"
    arguments = get_launch_description_from_python_launch_file(str(path)).get_launch_arguments()
    assert {"namespace", "rviz", "bag"} <= {argument.name for argument in arguments}


@needs_launch
def test_sitl_launch_flies_its_trajectory_and_ends():
    Path("short.yaml").write_text("".join(f"{key}: {value}\n" for key, value in SHORT.items()))
    Path("path.csv").write_text("t,x,y,z\n0,0,0,0.5\n1,0.5,0,0.5\n")
    arguments = ["config:=short.yaml", "trajectory:=path.csv", "bag:=run", "namespace:=uav1"]
    ros2 = [sys.executable, "-c", "from ros2cli.cli import main; raise SystemExit(main())"]
    with private_domain() as domain:
        done = subprocess.run(
            [*ros2, "launch", share_path("launch") / "sitl.launch.py", *arguments],
            env=os.environ | {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": "log"},
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
    assert "completed" in done.stdout, done.stdout + done.stderr
    assert "track" in Bag(Path("run/bag")).table("status")["mode"]
