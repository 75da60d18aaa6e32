"""The launch files: what they import, and what they make of a launch file that includes them."""

import ast
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from agile_control.errors import InputError
from agile_control.nodes.launching import description
from agile_control.nodes.launching.claims import Address, find_vehicle
from agile_control.nodes.launching.session import Session
from agile_control.resources import share_path

pytestmark = pytest.mark.ros
LAUNCH = share_path("launch")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_DOMAIN_ID", "230")


def plan(name, arguments, *included, **named):
    return description.plan(name, arguments, Session(Path.cwd()), *included, **named)


def config_of(_planned):
    return pickle.loads(Session(Path.cwd()).options_file.read_bytes())["config"]


@pytest.mark.parametrize("path", sorted(LAUNCH.glob("*.py")), ids=lambda path: path.name)
def test_a_launch_file_imports_only_what_ros_brings(path):
    imported = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if hasattr(node, "module") else [each.name for each in node.names]
            imported |= {name.partition(".")[0] for name in names}
    assert imported - sys.stdlib_module_names <= {"launch", "yaml"}


def test_a_python_without_our_libraries_hands_on_the_arguments_and_the_namespace():
    import yaml

    shutil.copytree(Path(yaml.__file__).parent, "only/yaml")
    code = (
        "import os, runpy, sys; sys.path.insert(0, 'only')\n"
        "stack = runpy.run_path(sys.argv[1])\n"
        "words = stack['command']('sitl', {'namespace': 'b', 'ros_namespace': '/a', 'x': '1'})\n"
        "os.execv(words[0], words)"
    )
    command = [sys.executable, "-I", "-S", "-c", code, LAUNCH / "stack.py"]
    with Address(230, "a/b").sole("bridge"):
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == runpy.run_path(str(LAUNCH / "stack.py"))["REFUSED"]
    assert "already runs in the namespace /a/b of ROS_DOMAIN_ID=230" in done.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sitl", "composed:=maybe"], "composed:=maybe: write true or false"),
        (["sitl", "port:=/dev/ttyTHS2"], "port:= is no argument"),
        (["sitl", "composed"], "NAME:=VALUE"),
        (["replay"], "bag:= must be given"),
        (["sitl", "namespace:=taken", "bag:=run"], "already runs"),
    ],
)
def test_a_refused_launch_names_its_cause_and_leaves_nothing(cli, words, cause):
    with Address(230, "taken").sole("inner_loop"):
        done = cli("launch", *words)
    assert done.returncode == 2
    assert cause in done.stderr
    assert not list(Path.cwd().iterdir())


@pytest.mark.parametrize(
    ("pushed", "given", "namespace"),
    [
        ("", "", "/"),
        ("/lab", "", "/lab"),
        ("/lab", "uav2", "/lab/uav2"),
        ("/lab", "/uav2", "/uav2"),
    ],
)
@pytest.mark.parametrize("name", ["sitl", "replay"])
def test_a_pushed_namespace_goes_before_a_relative_one(name, pushed, given, namespace):
    planned = plan(name, {"namespace": given, "bag": "run", "rviz": "false"}, pushed)
    assert all(f"__ns:={namespace}" in process.command for process in planned)


def test_arguments_set_their_keys_and_a_users_controller_is_checked_first():
    Path("mine.py").write_text("class Mine:\n    def update(self, state, reference): ...\n")
    arguments = {"controller": "mine.py:Mine", "world": "lab", "clock": "true", "mocap_body": "7"}
    config = config_of(plan("sitl", arguments))
    assert (config.controller, config.simulation.world) == ("mine.py:Mine", "lab")
    assert (config.ros.clock, config.ros.mocap_body) == (True, "7")
    with pytest.raises(InputError, match="no class Yours; it has Mine"):
        plan("sitl", {"controller": "mine.py:Yours"})


def test_other_peoples_parameters_are_passed_over_and_ours_are_taken(capsys):
    parameters = [["use_sim_time", True], ["robot_name", "a"], ["vehicle", "x500"]]
    planned = plan("sitl", {}, parameters=[*parameters, ["vehicle.mass", 0.8], ["controler", "x"]])
    assert config_of(planned).vehicle.mass == 0.8
    notices = capsys.readouterr().err
    assert "'robot_name' is not ours" in notices and "did you mean controller?" in notices


def test_a_misspelt_key_of_ours_is_refused_before_anything_starts():
    with pytest.raises(InputError, match="did you mean safety.fence_max"):
        plan("sitl", {}, parameters=[["safety.fence_mx", [1, 1, 1]]])


def test_a_parameter_file_counts_only_where_it_names_this_vehicles_nodes():
    Path("all.yaml").write_text(
        "/**: {ros__parameters: {vehicle: {mass: 0.8}, planner_gain: 3}}\n"
        "uav1: {controller: {ros__parameters: {sample_rate: 400}}}\n"
        "/**/inner_loop: {ros__parameters: {inner_loop: pid}}\n"
        "/uav2/controller: {ros__parameters: {sample_rate: 200}}\n"
        "/*: {ros__parameters: {inner_loop: none}}\n"
        "/**/loop: {ros__parameters: {sample_rate: 100}}\n"
        "/*/viz: {ros__parameters: {ros: {clock: true}}}\n"
        "/uav1/planner: {ros__parameters: {controller: pure_pursuit}}\n"
    )
    config = config_of(plan("sitl", {}, "/uav1", ["all.yaml"]))
    assert (config.vehicle.mass, config.sample_rate, config.inner_loop) == (0.8, 400, "pid")
    assert config.ros.clock


def test_a_parameter_file_reads_as_a_configuration_does():
    Path("pasted.yaml").write_text("/**:\n\tros__parameters:\n\t\tvehicle: {mass:\xa00.8}\n")
    assert config_of(plan("sitl", {}, parameters=["pasted.yaml"])).vehicle.mass == 0.8


def test_no_parameter_lifts_a_vehicles_guards_or_beats_an_argument():
    lax = [["safety.guards", False], ["safety.fence_required", False], ["link.port", ""]]
    config = config_of(plan("flight", {"port": "/dev/ttyTHS2"}, parameters=lax))
    assert config.safety.guards and config.safety.fence_required
    assert config.link.port == "/dev/ttyTHS2"


def test_the_including_files_remappings_come_before_our_own():
    for process in plan("sitl", {}, remappings=[["mocap/pose", "/vicon/quad"]]):
        rules = [word for word in process.command if word.startswith("mocap/pose:=")]
        assert rules[0] == "mocap/pose:=/vicon/quad"


def test_another_terminal_finds_a_running_vehicle_and_never_guesses_between_two():
    with Address(231, "lab/one").sole("inner_loop"):
        assert find_vehicle(231, None) == (231, "lab/one")
        with Address(231, "lab/two").sole("controller"):
            assert find_vehicle(None, "lab/two") == (231, "lab/two")
            with pytest.raises(InputError, match="--namespace /lab/one, or .*/lab/two"):
                find_vehicle(231, None)
    assert find_vehicle(231, None) == (231, "")


def test_a_replay_for_the_network_leaves_the_shared_memory_of_the_shell():
    (player,) = plan("replay", {"bag": "run", "rviz": "false", "network": "true"})
    assert player.environment["FASTDDS_BUILTIN_TRANSPORTS"].startswith("UDP")


def test_a_replay_names_a_bad_namespace():
    with pytest.raises(InputError, match="namespace: 'my bag' is no ROS name"):
        plan("replay", {"bag": "run", "rviz": "false", "namespace": "my bag"})
