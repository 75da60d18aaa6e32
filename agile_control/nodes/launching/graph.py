"""Which processes make up a flight. The launch files and `agile-control fly` both start these."""

import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from agile_control.config import Config
from agile_control.core.messages import topics
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching import process_faults
from agile_control.nodes.launching.local import live_environment, local_environment
from agile_control.nodes.launching.network import addresses, gateway_environment
from agile_control.nodes.launching.options import (
    GATEWAY,
    ONBOARD,
    OPEN_GATEWAY,
    RECORDER,
    RELAY,
    SIM,
    STAGES,
    VIZ,
)
from agile_control.nodes.launching.session import Session
from agile_control.reference import Trajectory
from agile_control.resources import share_path
from agile_control.sim.faults import parse_fault

RVIZ = "rviz2"
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


class Process(NamedTuple):
    """A command line, and what it adds to the environment."""

    name: str
    command: list[str]
    environment: dict[str, str]


@dataclass(frozen=True)
class Graph:
    """A flight on the vehicle, or a `simulated` one. Bad input raises `InputError`.

    A simulated flight flies its `trajectory` by itself. On the vehicle it is only made ready for
    `follow`. The bag goes in `out`, if that is given.
    """

    config: Config
    simulated: bool
    trajectory: Trajectory | None = None
    out: Path | None = None
    realtime: bool = False
    composed: bool = False
    viz: bool = False
    rviz: bool = False
    network: bool = False
    namespace: str = ""
    mocap_topic: str = topics.POSE
    seed: int = 0
    faults: tuple[str, ...] = ()
    firmware: tuple[Path | None, ...] = ()  # a SITL program, and its parameters

    def __post_init__(self) -> None:
        if self.namespace not in ("", "/") and not _ROS_NAME.fullmatch(self.namespace):
            raise InputError(f"namespace: {self.namespace!r} is no ROS name, such as uav1")
        if not _ROS_NAME.fullmatch(self.mocap_topic):
            raise InputError(
                f"mocap_topic: {self.mocap_topic!r} is no ROS name, such as /vicon/uav"
            )
        for fault in map(parse_fault, self.faults):
            if self.composed and fault.name in process_faults.VICTIMS:
                raise InputError(f"--fault {fault.name} needs separate processes: drop --composed")
        if not self.simulated and self.config.safety.simulation_only:
            raise InputError(
                "safety.simulation_only is set, as in a file that `identify` fitted to a simulated"
                " flight: leave that file out, and fit one to a flight of this vehicle"
            )
        if not self.simulated and not self.config.link.port:
            raise InputError("no serial device is given: set link.port, or port:=/dev/ttyTHS2")
        if self.rviz and shutil.which(RVIZ) is None:
            raise SetupError(f"{RVIZ} is not installed: launch with rviz:=false")

    def prepare(self, session: Session) -> list[Process]:
        """Write what the processes will read into the session, and return them."""
        config = self.config
        if self.network:  # looked up once, so that the two gateways agree
            config = config.updated({"ros.admit": addresses(config.ros.admit, "ros.admit")})
        session.config_file.write_text(config.model_dump_json(), encoding="utf-8")
        if self.trajectory is not None:
            session.trajectory_file.write_bytes(self.trajectory.to_bytes())
        environment = {"OPENBLAS_NUM_THREADS": "1"}
        if sys.path[0] not in ("", os.getcwd()):  # a checkout here would hide the installed package
            environment["PYTHONSAFEPATH"] = "1"
        outside = dict(environment)
        lockstep = self.simulated and not self.realtime
        environment |= local_environment() if lockstep else live_environment(session.profile_file)
        if any(parse_fault(text).name == "clock-step" for text in self.faults):
            session.post("clock", {"step": 0.0})

        shared = ["--config", str(session.config_file), "--session", str(session.folder)]
        flags = {
            "--simulated": self.simulated,
            "--lockstep": lockstep,
            "--recorded": self.out is not None,
            "--network": self.network,
            "--composed": self.composed,
        }
        shared += [flag for flag, is_set in flags.items() if is_set]
        own: dict[str, list[str]] = {name: [] for name in ([ONBOARD] if self.composed else STAGES)}
        if self.simulated:
            own[SIM] = [f"--seed={self.seed}", *(f"--fault={text}" for text in self.faults)]
            own[SIM] += [f"--firmware={path}" for path in self.firmware if path]
        if self.out is not None:
            own[RECORDER] = [f"--out={self.out.absolute()}"]
        if self.viz or self.rviz:
            own[VIZ] = []
        if self.network:
            own[RELAY], own[GATEWAY], own[OPEN_GATEWAY] = [], [], []
            outside |= gateway_environment(session.gateway_profile_file)
        ros = ["--ros-args", "-r", f"__ns:=/{self.namespace.lstrip('/')}"]
        if not self.simulated:  # a real vehicle may be listening on that topic
            ros += ["-r", f"{topics.POSE}:={self.mocap_topic}"]
        node = [sys.executable, "-m", "agile_control.nodes"]
        commands = {name: [*node, name, *shared, *words, *ros] for name, words in own.items()}
        if self.rviz:
            view = str(share_path("config") / "agile_control.rviz")
            commands[RVIZ] = [RVIZ, "-d", view, "-f", self.config.ros.world_frame, *ros]
        return [
            Process(name, command, outside if name in (GATEWAY, OPEN_GATEWAY) else environment)
            for name, command in commands.items()
        ]
