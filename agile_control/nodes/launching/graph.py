"""Which processes make up a flight. The launch files and `agile-control fly` both start these."""

import os
import pickle
import shutil
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from multiprocessing import Pipe
from typing import Any, NamedTuple

from agile_control.core import names
from agile_control.core.messages import topics
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching import middleware
from agile_control.nodes.launching.options import Flight
from agile_control.nodes.launching.session import Session
from agile_control.nodes.simulated.process_faults import VICTIMS
from agile_control.reference import Trajectory
from agile_control.resources import share_path
from agile_control.sim.faults import parse_fault

RVIZ = "rviz2"


class Process(NamedTuple):
    """A command line, what it adds to the environment, and the ends of pipes that it inherits."""

    name: str
    command: list[str]
    environment: dict[str, str]
    is_essential: bool = False  # the others are stopped when it ends
    pipes: Sequence[Any] = ()


def ros_arguments(namespace: str, remappings: Sequence[Sequence[str]]) -> list[str]:
    """Of the rules that match a name, the first counts."""
    rules = [*remappings, ("__ns", f"/{namespace}")]
    return ["--ros-args", *(word for old, new in rules for word in ("-r", f"{old}:={new}"))]


def python_environment() -> dict[str, str]:
    """Unless we run from a checkout here, it must not hide the installed package from a child."""
    is_installed = sys.path[0] not in ("", os.getcwd())
    return {"OPENBLAS_NUM_THREADS": "1"} | ({"PYTHONSAFEPATH": "1"} if is_installed else {})


def rviz_command(frame: str) -> list[str]:
    """Raises `SetupError` if it is not installed."""
    if shutil.which(RVIZ) is None:
        raise SetupError(f"{RVIZ} is not installed: launch with rviz:=false")
    return [RVIZ, "-d", str(share_path("config") / "agile_control.rviz"), "-f", frame]


@dataclass
class Graph(Flight):
    """A flight on the vehicle, or a simulated one. Bad input raises `InputError`.

    A simulated flight flies its `trajectory` by itself. On the vehicle it is only made ready for
    `follow`.
    """

    trajectory: Trajectory | None = None
    _: KW_ONLY
    viz: bool = False
    rviz: bool = False
    namespace: str = ""
    mocap_topic: str = topics.POSE
    remappings: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        self.namespace = middleware.ros_namespace(self.namespace)
        middleware.ros_name(self.mocap_topic, "mocap_topic", "/vicon/uav")
        for fault in map(parse_fault, self.faults):
            if self.composed and fault.name in VICTIMS:
                raise InputError(f"--fault {fault.name} needs separate processes: drop --composed")
        if not self.simulated and self.config.safety.simulation_only:
            raise InputError(
                "safety.simulation_only is set, as in a file that `identify` fitted to a simulated"
                " flight: leave that file out, and fit one to a flight of this vehicle"
            )
        if not self.simulated and not self.config.link.port:
            raise InputError("no serial device is given: set link.port, or port:=/dev/ttyTHS2")
        self._viewer = rviz_command(self.config.ros.world_frame) if self.rviz else None
        if self.network:  # looked up once, so that the two gateways agree
            admitted = middleware.addresses(self.config.ros.admit)
            self.config = self.config.updated({"ros.admit": admitted})
            self._discovery = middleware.gateway_discovery()

    def prepare(self, session: Session) -> list[Process]:
        """Write what the processes will read into the session, and return them."""
        nodes = [names.ONBOARD] if self.composed else [*names.STAGES]
        recorder = [names.RECORDER] * (self.out is not None)
        nodes += [names.SIM] * self.simulated + recorder + [names.VIZ] * (self.viz or self.rviz)
        inside = python_environment() | middleware.environment()
        if not self.lockstep:
            inside |= middleware.profile_with("fastdds_live.xml", session.folder)
        environments = dict.fromkeys(nodes + [names.RELAY] * self.network, inside)
        pipes: dict[str, dict[str, Any]] = {name: {} for name in (*environments, *names.GATEWAYS)}
        for name in names.GATEWAYS * self.network:
            outside = middleware.gateway_environment(session.folder, self._discovery)
            environments[name] = python_environment() | outside
            pipes[name][names.RELAY], pipes[names.RELAY][name] = Pipe()

        told = {field.name: getattr(self, field.name) for field in fields(Flight)}
        session.options_file.write_bytes(pickle.dumps(told | {"peers": (*names.STAGES, *recorder)}))
        if self.trajectory is not None:
            session.trajectory_file.write_bytes(self.trajectory.to_bytes())
        # A real vehicle may be listening on the topic that a simulation is given.
        mocap = [(topics.POSE, self.mocap_topic)] * (not self.simulated)
        ros = ros_arguments(self.namespace, [*self.remappings, *mocap])
        processes, node = [], [sys.executable, "-m", "agile_control.nodes"]
        for name, environment in environments.items():
            words = [*node, name, f"--session={session.folder}"]
            words += [f"--pipe={peer}={end.fileno()}" for peer, end in pipes[name].items()]
            ends = [*pipes[name].values()]
            processes.append(Process(name, words + ros, environment, name == names.SIM, ends))
        return processes + ([Process(RVIZ, self._viewer + ros, inside)] if self._viewer else [])
