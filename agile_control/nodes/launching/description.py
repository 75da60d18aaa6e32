"""Turns a launch file's arguments into the processes to start, for `agile-control launch`."""

import os
import posixpath
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from agile_control.config import load_config
from agile_control.config.layers import mapping_settings, parameter_settings
from agile_control.config.schema import Config
from agile_control.config.text import MEGABYTE, read_text
from agile_control.control import loading
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching.graph import RVIZ, Graph, Process
from agile_control.nodes.launching.local import local_environment, require_ros
from agile_control.nodes.launching.options import RECORDER, SIM, STAGES, VIZ
from agile_control.nodes.launching.session import Session
from agile_control.nodes.launching.shell import ADVICE, named_domain, require_free
from agile_control.reference import load_trajectory
from agile_control.resources import share_path

# For each launch file, name: (default, description)
ARGUMENTS = yaml.safe_load((share_path("launch") / "arguments.yaml").read_text(encoding="utf-8"))
SITL_ARGUMENTS, FLIGHT_ARGUMENTS = ARGUMENTS["sitl"], ARGUMENTS["flight"]
_KEYS = {
    "controller": "controller",
    "port": "link.port",
    "world": "simulation.world",
    "admit": "ros.admit",
    "clock": "ros.clock",
    "mocap_body": "ros.mocap_body",
}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


class Plan(NamedTuple):
    """The launch stops when an `essential` process ends."""

    processes: list[Process]
    essential: list[str]
    notices: list[str]


def plan(
    name: str,
    arguments: Mapping[str, str],
    session: Session,
    namespace: str = "",
    parameters: Sequence[Any] = (),
    remappings: Sequence[Sequence[str]] = (),
) -> Plan:
    """What `NAME.launch.py` starts. The last three come from a launch file that includes it.

    A parameter is a name and a value, or the path of a parameter file. Raises `InputError`.
    """
    require_ros()
    arguments = {key: default for key, (default, _) in ARGUMENTS[name].items()} | dict(arguments)
    for key, value in arguments.items():
        if key not in ARGUMENTS[name] or value is None:
            problem = "must be given" if value is None else "is no argument"
            raise InputError(f"{key}:= {problem}; {name} takes {', '.join(ARGUMENTS[name])}")
    namespace = posixpath.join("/", namespace, arguments["namespace"]).rstrip("/")
    arguments["namespace"] = namespace
    if name == "replay":
        planned = _replay(arguments)
    else:
        settings, notices = parameter_settings(Config, dict(_flattened(parameters, namespace)))
        if settings:
            notices.append(f"Taken from the launch file's parameters: {', '.join(settings)}")
        require_free(named_domain(None) or 0, namespace)
        graph = graph_from(arguments, name == "sitl", settings)
        notices += graph.trajectory.notices if graph.trajectory else []
        notices += [f"Recording to {graph.out / 'bag'}"] if graph.out else []
        planned = Plan(graph.prepare(session), [SIM], [*notices, ADVICE])
    rules = [word for old, new in remappings for word in ("-r", f"{old}:={new}")]
    for _, command, environment in planned.processes:
        at = command.index("--ros-args") + 1
        command[at:at] = rules  # the first rule that matches a name is the one that counts
        # Else a checkout in the working directory would hide the installed package.
        environment["PYTHONSAFEPATH"] = "1"
    return planned


def graph_from(
    arguments: Mapping[str, str], simulated: bool, settings: Mapping[str, Any] | None = None
) -> Graph:
    """The graph that the arguments describe. `settings` lie over the files, and under the rest."""
    overrides = dict(settings or {})
    overrides |= {key: arguments[name] for name, key in _KEYS.items() if arguments.get(name)}
    if not simulated:
        overrides |= {f"safety.{name}": True for name in ("fence_required", "guards", "protection")}
    files = filter(None, map(str.strip, arguments["config"].split(",")))
    config = load_config(files, overrides, arguments["preset"])
    loading.load(config.controller)  # so that a mistake in it stops the launch, and not one node
    spec = arguments["trajectory"]
    graph = Graph(
        config,
        simulated,
        trajectory=load_trajectory(spec, config) if spec else None,
        realtime=_flag(arguments, "realtime"),
        composed=_flag(arguments, "composed"),
        viz=_flag(arguments, "viz"),
        rviz=_flag(arguments, "rviz"),
        network=_flag(arguments, "network"),
        namespace=arguments["namespace"],
        mocap_topic=arguments["mocap_topic"],
    )
    if not _flag(arguments, "record"):
        return graph
    return replace(graph, out=_run_folder(arguments["bag"], "sitl" if simulated else "flight"))


def _replay(arguments: Mapping[str, str]) -> Plan:
    environment = {} if _flag(arguments, "network") else local_environment()
    ros = ["--ros-args", "-r", f"__ns:={arguments['namespace'] or '/'}"]
    player = [sys.executable, "-m", "agile_control.nodes.viz.player", arguments["bag"]]
    commands = {"player": [*player, "--speed", arguments["speed"], *ros]}
    if _flag(arguments, "rviz"):
        if shutil.which(RVIZ) is None:
            raise SetupError(f"{RVIZ} is not installed: launch with rviz:=false")
        commands[RVIZ] = [RVIZ, "-d", str(share_path("config") / "agile_control.rviz"), *ros]
    processes = [Process(name, command, environment) for name, command in commands.items()]
    return Plan(processes, list(commands), [])


def _flag(arguments: Mapping[str, str], name: str) -> bool:
    if (text := arguments.get(name, "false")).lower() not in _FLAGS:
        raise InputError(f"{name}:={text}: write true or false")
    return _FLAGS[text.lower()]


def _flattened(parameters: Sequence[Any], namespace: str) -> Iterator[tuple[str, Any]]:
    """The names and values that ROS would give to any of this vehicle's nodes."""
    nodes = [f"{namespace}/{node}" for node in (*STAGES, SIM, RECORDER, VIZ)]
    for parameter in parameters:
        if not isinstance(parameter, str):
            yield parameter[0], parameter[1]
            continue
        try:
            tree = yaml.safe_load(read_text(Path(parameter), MEGABYTE))
        except yaml.YAMLError as error:
            raise InputError(f"{parameter}: not valid YAML: {error}") from None
        for setting in mapping_settings(tree if isinstance(tree, dict) else {}):
            scope, _, name = setting.name.partition(".ros_parameters.")
            pattern = "/" + scope.replace(".", "/").replace("**/", "*").lstrip("/")
            if name and any(fnmatchcase(node.lower(), pattern) for node in nodes):
                yield name, setting.value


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
