"""The folder through which the processes of one run know of each other.

DDS takes 20 s to notice a dead process, and a time-out would mistake a busy computer for one.
So each node holds a lock on a file of its name, which the kernel releases the moment it dies.
"""

import fcntl
import json
import os
import sys
from pathlib import Path
from typing import IO, Any


def is_locked(path: Path) -> bool:
    """Whether a process holds the lock of a file."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class Session:
    """One run's configuration, trajectory, simulated serial port, and who is alive."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.config_file = folder / "config.yaml"
        self.trajectory_file = folder / "trajectory.bin"
        self.unwritten_file = folder / "unwritten.mcap"
        self.profile_file = folder / "fastdds.xml"
        self.gateway_profile_file = folder / "fastdds_gateway.xml"
        self.rotor_flag = folder / "rotors"
        self.port = folder / "serial"
        self._held: dict[str, IO[str]] = {}

    def announce(self, name: str) -> None:
        """Say that the node `name`, in this process, is ready."""
        draft = self.folder / f"{name}.draft"
        file = draft.open("w")
        fcntl.flock(file, fcntl.LOCK_EX)
        json.dump({"pid": os.getpid(), "command": [sys.executable, *sys.orig_argv[1:]]}, file)
        file.flush()
        draft.replace(self.folder / f"{name}.ready")
        self._held[name] = file

    def withdraw(self, name: str) -> None:
        """Say that a node has failed, though its process lives on."""
        self._held.pop(name).close()

    def has_announced(self, name: str) -> bool:
        """Whether the node was ever ready."""
        return (self.folder / f"{name}.ready").exists()

    def is_alive(self, name: str) -> bool:
        """Whether the node is ready and its process still runs."""
        return is_locked(self.folder / f"{name}.ready")

    def rotors_turn(self) -> bool:
        """Whether the bridge drives the rotors of a vehicle: see `RotorFlag`."""
        is_gone = self.has_announced("sim") and not self.is_alive("sim")
        return is_locked(self.rotor_flag) and not is_gone

    def process(self, name: str) -> tuple[int, list[str]]:
        """The process id and the command line of a node that has announced itself."""
        facts = json.loads((self.folder / f"{name}.ready").read_text())
        return facts["pid"], facts["command"]

    def post(self, name: str, facts: dict[str, Any]) -> None:
        """Leave facts for whoever started the run."""
        draft = self.folder / f"{name}.posting"
        draft.write_text(json.dumps(facts))
        draft.replace(self.folder / f"{name}.json")

    def read(self, name: str) -> dict[str, Any]:
        """The facts last posted under a name; empty if there are none."""
        path = self.folder / f"{name}.json"
        return dict(json.loads(path.read_text())) if path.exists() else {}
