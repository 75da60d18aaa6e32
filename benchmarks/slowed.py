"""An onboard node on a slower computer: `python -m benchmarks.slowed FACTOR NODE ...`.

Before a thread of the signal path sends anything or waits, it is held up until its work since the
last time has taken FACTOR times its CPU time. The flight code is wrapped from here, and unchanged.
"""

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from agile_control.core.names import ONBOARD, STAGES
from agile_control.nodes.launching.graph import Graph, Process
from agile_control.nodes.launching.session import Session

_PR_SET_TIMERSLACK = 29
_SHORTEST_SLEEP = 5e-5  # s; less is carried over
_MOST_CREDIT = 2e-4  # s that a late wake-up takes off the next hold-up; a longer one is a stall


@dataclass
class SlowedGraph(Graph):
    """A flight whose onboard processes are `factor` times slower."""

    factor: float = 1.0

    def prepare(self, session: Session) -> list[Process]:
        slowed = [sys.executable, "-m", "benchmarks.slowed", str(self.factor)]
        return [
            process._replace(command=slowed + process.command[3:])
            if process.name in (*STAGES, ONBOARD)
            else process
            for process in super().prepare(session)
        ]


class Brake(threading.local):
    """One thread's debt of time.

    With `spins` it is paid in Python, so that threads contend for the interpreter lock as their
    work would. Otherwise it is slept, which stands for a core of the thread's own.
    """

    def __init__(self, factor: float, spins: bool) -> None:
        self._extra, self._spins = factor - 1, spins
        self._paid_until: float | None = None  # s of CPU time
        self._debt = 0.0

    def engage(self) -> None:
        """Slow the calling thread from now on, and `hold` it."""
        if self._paid_until is None:
            self._paid_until = time.thread_time()
        self.hold()

    def hold(self, needed_the_lock: bool = True) -> None:
        """Pay for the work so far."""
        if self._paid_until is None:
            return
        work, began = time.thread_time() - self._paid_until, time.perf_counter()
        end = began + self._debt + self._extra * work
        if self._spins and needed_the_lock:
            while time.perf_counter() < end:
                pass
        elif end - began > _SHORTEST_SLEEP:
            time.sleep(end - began)
        self._debt = max(end - time.perf_counter(), -_MOST_CREDIT)
        self._paid_until = time.thread_time()


def _after(first: Callable[[], None], function: Callable[..., Any]) -> Callable[..., Any]:
    def both(*arguments: Any) -> Any:
        first()
        return function(*arguments)

    return both


def _before(then: Callable[[], None], function: Callable[..., Any]) -> Callable[..., Any]:
    def both(*arguments: Any) -> Any:
        result = function(*arguments)
        then()
        return result

    return both


def slow_down(brake: Brake) -> None:
    """Wrap every way in which the signal path waits, or passes something on."""
    from agile_control.boards.connection import Connection
    from agile_control.commander import ControllerStage
    from agile_control.control.nmpc import Nmpc
    from agile_control.nodes.controller.loop import ControllerLoop
    from agile_control.nodes.transport import Inbox, Outlet
    from agile_control.nodes.transport.composed import Mailbox

    for owner, name in ((Inbox, "wait"), (Mailbox, "wait"), (Connection, "wait")):
        setattr(owner, name, _after(brake.engage, getattr(owner, name)))
    for owner, name in ((Connection, "send"), (Mailbox, "put"), (ControllerLoop, "_rest")):
        setattr(owner, name, _after(brake.hold, getattr(owner, name)))
    for name in ("prepare", "solve"):
        solver = _before(partial(brake.hold, needed_the_lock=False), getattr(Nmpc, name))
        setattr(Nmpc, name, _after(brake.hold, solver))
    # Inside the step, so that it counts against `realtime.solve_deadline`.
    ControllerStage.step = _before(brake.hold, ControllerStage.step)
    make_outlet = Outlet.__init__

    def make_slow_outlet(outlet: Outlet, *arguments: Any) -> None:
        make_outlet(outlet, *arguments)
        outlet.publish = _after(brake.hold, outlet.publish)

    Outlet.__init__ = make_slow_outlet


if __name__ == "__main__":
    from agile_control.nodes.main import main

    ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1)
    # Four spinning processes would need more cores than a small computer has.
    slow_down(Brake(float(sys.argv[1]), spins=sys.argv[2] == ONBOARD))
    sys.exit(main(sys.argv[2:]))
