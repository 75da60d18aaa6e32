"""Turns a launch file's arguments into the processes to start, for `agile-control launch`."""

import os
import posixpath
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from agile_control.config import Config, load_config
from agile_control.config.layers import mapping_settings, parameter_settings
from agile_control.config.yaml_reader import read_yaml
from agile_control.control import loading
from agile_control.core import names
from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.nodes.launching import claims, graph, middleware
from agile_control.nodes.launching.session import Session
from agile_control.reference import load_trajectory
from agile_control.resources import share_path

# For each launch file, name: (default, description)
ARGUMENTS = yaml.safe_load((share_path("launch") / "arguments.yaml").read_text(encoding="utf-8"))
ADVICE = (
    "In another terminal, `agile-control console` commands the vehicle, and `ros2` reaches it"
    ' after: eval "$(agile-control env)"'
)
_KEYS = {
    "controller": "controller",
    "port": "link.port",
    "world": "simulation.world",
    "admit": "ros.admit",
    "clock": "ros.clock",
    "mocap_body": "ros.mocap_body",
}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_WILDCARDS = {"*": r"/\w+", "**": r"(/\w+)*"}  # in a parameter file: one name, or any number


def plan(
    name: str,
    given: Mapping[str, str],
    session: Session,
    namespace: str = "",
    parameters: Sequence[Any] = (),
    remappings: Sequence[Sequence[str]] = (),
) -> list[graph.Process]:
    """What `NAME.launch.py` starts. The last three come from a launch file that includes it.

    A parameter is a name and a value, or the path of a parameter file. Raises `InputError`.
    """
    middleware.require_ros()
    arguments, flags = _checked(name, given)
    namespace = middleware.ros_namespace(posixpath.join("/", namespace, arguments["namespace"]))
    if name == "replay":
        return _replay(arguments, graph.ros_arguments(namespace, remappings), **flags)
    settings, notices = parameter_settings(Config, dict(_flattened(parameters, namespace)))
    if settings:
        notices.append(f"Taken from the launch file's parameters: {', '.join(settings)}")
    claims.Address(claims.named_domain() or 0, namespace).require_free()
    settings |= {key: arguments[each] for each, key in _KEYS.items() if arguments.get(each)}
    if name == "flight":
        settings |= {f"safety.{key}": True for key in ("fence_required", "guards", "protection")}
    files = filter(None, map(str.strip, arguments["config"].split(",")))
    config = load_config(files, settings, arguments["preset"])
    loading.load(config.controller)  # so that a mistake in it stops the launch, and not one node
    trajectory = load_trajectory(spec, config) if (spec := arguments["trajectory"]) else None
    notices += trajectory.notices if trajectory else []
    is_recorded = flags.pop("record")
    flags |= {"namespace": namespace, "mocap_topic": arguments["mocap_topic"]}
    flight = graph.Graph(config, name == "sitl", trajectory, remappings=remappings, **flags)
    if is_recorded:
        flight.out = _run_folder(arguments["bag"], name)
        notices.append(f"Recording to {flight.out / 'bag'}")
    processes = flight.prepare(session)
    print(*notices, ADVICE, sep="\n", file=sys.stderr)
    return processes


def _checked(name: str, given: Mapping[str, str]) -> tuple[dict[str, str], dict[str, Any]]:
    """Every argument of a launch file, and those that are true or false."""
    defaults = {key: default for key, (default, _) in ARGUMENTS[name].items()}
    arguments, flags = defaults | dict(given), {}
    for key, value in arguments.items():
        if key not in defaults or value is None:
            problem = "must be given" if value is None else "is no argument"
            raise InputError(f"{key}:= {problem}; {name} takes {', '.join(defaults)}")
        if defaults[key] in ("true", "false"):
            if value.lower() not in _FLAGS:
                raise InputError(f"{key}:={value}: write true or false")
            flags[key] = _FLAGS[value.lower()]
    return arguments, flags


def _replay(
    arguments: Mapping[str, str], ros: list[str], rviz: bool, network: bool
) -> list[graph.Process]:
    player = [sys.executable, "-m", "agile_control.nodes.viz.player"]
    commands = {"player": [*player, arguments["bag"], "--speed", arguments["speed"]]}
    if rviz:
        commands[graph.RVIZ] = graph.rviz_command(topics.WORLD_FRAME)
    environment = graph.python_environment() | middleware.environment(network)
    return [graph.Process(name, words + ros, environment, True) for name, words in commands.items()]


def _flattened(parameters: Sequence[Any], namespace: str) -> Iterator[tuple[str, Any]]:
    """The names and values that ROS would give to any of this vehicle's nodes."""
    nodes = [posixpath.join("/", namespace, node).lower() for node in names.VEHICLE]
    for parameter in parameters:
        if not isinstance(parameter, str):
            yield parameter[0], parameter[1]
            continue
        tree = read_yaml(Path(parameter)).plain()
        for setting in mapping_settings(tree if isinstance(tree, dict) else {}):
            scope, _, name = setting.name.partition(".ros_parameters.")
            parts = filter(None, re.split("[./]", scope))
            pattern = "".join(_WILDCARDS.get(part, f"/{re.escape(part)}") for part in parts)
            if name and any(re.fullmatch(pattern, node) for node in nodes):
                yield name, setting.value


def _run_folder(name: str, kind: str) -> Path:
    folder = Path(os.path.expanduser(name or "runs"))
    try:
        if name and (folder / "bag").exists():
            raise InputError(f"bag:={name} holds an earlier flight; name another folder")
        folder.mkdir(parents=True, exist_ok=True)
        prefix = f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}-"
        return folder if name else Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
    except OSError as error:
        cause = error.strerror
        raise InputError(f"cannot record in {folder}: {cause}. Name a folder with bag:=") from error
