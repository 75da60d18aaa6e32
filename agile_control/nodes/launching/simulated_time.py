"""The clock of a free-running simulator, for a bridge that has to stamp the samples itself."""

import time

import numpy as np

from agile_control.nodes.launching.session import Session


class SimulatedTime:
    """In shared memory. It runs on for one `period` [s] after each tick, and then waits."""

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
