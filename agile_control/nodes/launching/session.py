"""The folder through which the processes of one run know of each other.

DDS takes 20 s to notice a dead process, and a time-out would mistake a busy computer for one.
So each node holds a lock on a file of its name, which the kernel releases the moment it dies.
"""

import fcntl
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from agile_control.core.names import SIM
from agile_control.nodes.launching.claims import is_locked


class Session:
    """One run's options, trajectory, simulated serial port, and who is alive."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.options_file = folder / "options.pickle"
        self.trajectory_file = folder / "trajectory.bin"
        self.unwritten_file = folder / "unwritten.mcap"
        self.rotor_flag = folder / "rotors"  # a link to the file of the vehicle's `RotorFlag`
        self.port = folder / "serial"
        self._held: dict[str, IO[str]] = {}

    def announce(self, name: str) -> None:
        """Say that the node `name`, in this process, is ready."""
        draft = self.folder / f"{name}.draft"
        self._held[name] = file = draft.open("w")
        fcntl.flock(file, fcntl.LOCK_EX)
        json.dump([os.getpid(), [sys.executable, *sys.orig_argv[1:]]], file)
        file.flush()
        draft.replace(self.folder / f"{name}.ready")

    def withdraw(self, name: str) -> None:
        """Say that a node has failed, though its process lives on."""
        self._held.pop(name).close()

    def has_announced(self, *names: str) -> bool:
        """Whether each of the nodes was ever ready."""
        return all((self.folder / f"{name}.ready").exists() for name in names)

    def is_alive(self, name: str) -> bool:
        """Whether the node is ready and its process still runs."""
        return is_locked(self.folder / f"{name}.ready")

    def rotors_turn(self) -> bool:
        """Whether the bridge drives the rotors of a vehicle."""
        is_gone = self.has_announced(SIM) and not self.is_alive(SIM)
        return is_locked(self.rotor_flag) and not is_gone

    def process(self, name: str) -> tuple[int, list[str]]:
        """The process id and the command line of a node that has announced itself."""
        return tuple(json.loads((self.folder / f"{name}.ready").read_text()))

    def post(self, name: str, facts: dict[str, Any]) -> None:
        """Leave facts for whoever started the run."""
        draft = self.folder / f"{name}.posting"
        draft.write_text(json.dumps(facts))
        draft.replace(self.folder / f"{name}.json")

    def read(self, name: str) -> dict[str, Any]:
        """The facts last posted under a name; empty if there are none."""
        path = self.folder / f"{name}.json"
        return dict(json.loads(path.read_text())) if path.exists() else {}


@contextmanager
def new_session() -> Iterator[Session]:
    """One in a temporary folder, which only this user can enter."""
    with TemporaryDirectory(prefix="agile-") as folder:
        yield Session(Path(folder))


class SimulatedTime:
    """The clock of a free-running simulator, for a bridge that has to stamp the samples itself.

    It runs on for one `period` [s] after each tick, and then waits.
    """

    def __init__(self, session: Session, period: float, *, create: bool = False) -> None:
        self._period = period
        self._tick = np.memmap(session.folder / "time", float, "w+" if create else "r", shape=2)

    def tick(self, stamp: float) -> None:
        """The simulator has reached this time [s]."""
        self._tick[:] = stamp, stamp - time.monotonic()

    def now(self) -> float:
        """The simulator's time [s]."""
        stamp, offset = self._tick.tolist()
        return float(min(offset + time.monotonic(), stamp + self._period))
