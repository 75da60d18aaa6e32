"""Turns launch arguments into a graph, and its processes into launch_ros nodes."""

import os
import shutil
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.launching.graph import Graph
from agile_control.launching.local import TO_JOIN, remove_litter
from agile_control.launching.options import SIM, STAGES
from agile_control.launching.session import Session
from agile_control.messages import topics
from agile_control.reference import load_trajectory

# name: (default, description)
_SHARED = {
    "controller": ("", "nmpc or dfbc; empty takes the configuration's"),
    "preset": ("default", "default or paper"),
    "config": ("", "YAML files, separated by commas; later ones win"),
    "namespace": ("", "of every node, for a second vehicle"),
    "composed": ("false", "run the onboard nodes in one process"),
    "viz": ("true", "publish /tf and viz/*"),
    "rviz": ("false", "start rviz2"),
    "record": ("true", "record a bag"),
    "bag": ("", "the run's folder, which gets bag/; empty makes a new one under runs/"),
    "mocap_topic": (topics.POSE, "the vehicle's geometry_msgs/PoseStamped"),
    "network": ("false", "let other computers see, and so command, the vehicle"),
}
SITL_ARGUMENTS = _SHARED | {
    "trajectory": ("", "fly it and end; empty waits for commands"),
    "realtime": ("false", "let the simulated clock run free"),
}
FLIGHT_ARGUMENTS = _SHARED | {
    "trajectory": ("", "check and plan it now, for `follow` with an empty string"),
    "port": ("", "the board's serial device; empty takes link.port"),
}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def graph_from(arguments: Mapping[str, str], simulated: bool) -> Graph:
    """The graph that a launch file's arguments describe. Raises `InputError`."""

    def flag(name: str) -> bool:
        if (text := arguments.get(name, "false")).lower() not in _FLAGS:
            raise InputError(f"{name}:={text}: write true or false")
        return _FLAGS[text.lower()]

    keys = {"controller": "controller", "port": "link.port"}
    overrides: dict[str, Any] = {
        keys[name]: arguments[name] for name in keys if arguments.get(name)
    }
    if not simulated:
        overrides |= {"safety.fence_required": True, "safety.guards": True}
    files = filter(None, map(str.strip, arguments["config"].split(",")))
    config = load_config(files, overrides, arguments["preset"])
    spec = arguments["trajectory"]
    graph = Graph(
        config,
        simulated,
        trajectory=load_trajectory(spec, config) if spec else None,
        realtime=flag("realtime"),
        composed=flag("composed"),
        viz=flag("viz"),
        rviz=flag("rviz"),
        network=flag("network"),
        namespace=arguments["namespace"],
        mocap_topic=arguments["mocap_topic"],
    )
    if not flag("record"):
        return graph
    return replace(graph, out=_run_folder(arguments["bag"], "sitl" if simulated else "flight"))


def _run_folder(name: str, kind: str) -> Path:
    try:
        if not name:
            Path("runs").mkdir(exist_ok=True)
            prefix = f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}-"
            return Path(tempfile.mkdtemp(prefix=prefix, dir="runs"))
        folder = Path(os.path.expanduser(name))
        if (folder / "bag").exists():
            raise InputError(f"bag:={name} holds an earlier flight; name another folder")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot record in {name or 'runs'}: {error.strerror}. Name a folder with bag:="
        ) from error
    return folder


def describe(simulated: bool) -> Any:
    """The LaunchDescription of `sitl.launch.py`, or of `flight.launch.py`."""
    from launch.actions import DeclareLaunchArgument, OpaqueFunction
    from launch.launch_description import LaunchDescription

    declared = SITL_ARGUMENTS if simulated else FLIGHT_ARGUMENTS

    def start(context: Any) -> list[Any]:
        arguments = {name: context.launch_configurations[name] for name in declared}
        return _actions(graph_from(arguments, simulated))

    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in declared.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def _actions(graph: Graph) -> list[Any]:
    from launch.actions import LogInfo, Shutdown
    from launch_ros.actions import Node

    session = Session(Path(tempfile.mkdtemp(prefix="agile-")))
    processes = graph.prepare(session)
    running = {process.name for process in processes}
    remove_litter()

    def on_exit(name: str) -> Any:
        def ended(_event: Any, _context: Any) -> Any:
            # Once the stages are up the vehicle may be flying, and what is left must carry on.
            is_fatal = name == SIM or not all(map(session.has_announced, STAGES))
            running.discard(name)
            if not running:
                shutil.rmtree(session.folder, ignore_errors=True)
                remove_litter()
            return Shutdown(reason=f"{name} has ended") if is_fatal and running else None

        return ended

    notices = list(graph.trajectory.notices) if graph.trajectory else []
    if graph.out is not None:
        notices.append(f"Recording to {graph.out / 'bag'}")
    if not graph.network:
        notices.append(f"Other programs on this computer see the nodes after: export {TO_JOIN}")
    return [LogInfo(msg=notice) for notice in notices] + [
        Node(
            executable=process.command[0],
            arguments=process.command[1:],
            exec_name=process.name,
            additional_env=process.environment,
            output="screen",
            on_exit=on_exit(process.name),
            sigterm_timeout="30",  # s; the recorder may have a backlog to write
        )
        for process in processes
    ]
