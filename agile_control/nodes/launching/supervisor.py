"""Starts a run's processes and ends them, for the launch files and for `fly`."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agile_control.core import names
from agile_control.core.messages import Status
from agile_control.errors import SetupError
from agile_control.nodes.launching.graph import Graph, Process
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.nodes.launching.session import Session, new_session
from agile_control.nodes.launching.signals import KILL_THE_MOTORS, LANDING, STOP_PATIENCE, Signals

STALL_LIMIT = 1800.0  # s without progress; the first start may have to compile the solvers
_POLL_PERIOD = 0.05  # s
_LAST_BREATH = 0.2  # s in which a dying `ros2 launch` still takes our output, and never shows it


class Flown(NamedTuple):
    """Keys for the summary, the recorder's warning, and the bag's end if the disk was full."""

    summary: dict[str, Any]
    warning: str
    unwritten: bytes


def fly(graph: Graph, domain: int, on_status: Callable[[Status], None]) -> Flown:
    """Fly a simulated flight to its end. Raises as `Supervisor.run` does."""
    with new_session() as session:
        Supervisor(session, on_status).run([quietly(p, domain) for p in graph.prepare(session)])
        if not (result := session.read("result")):
            raise SetupError("the simulator stopped before the flight was over; see above")
        nodes = {name: session.read(name) for name in (*names.STAGES, names.SIM, names.RECORDER)}
        unwritten = session.unwritten_file.read_bytes() if session.unwritten_file.exists() else b""
    if graph.realtime:
        bridge, controller = nodes[names.BRIDGE], nodes[names.CONTROLLER]
        result |= {key: bridge[key] for key in bridge if key.startswith(("latency", "missed"))}
        result["samples"] = bridge.get("ticks")
        result["solver_overruns"] = controller.get("overruns")
        result["own_delay_ms"] = controller.get("own_delay_ms")
    lost = "the recorder's process died, so the bag ends early"
    return Flown(result | {"nodes": nodes}, nodes[names.RECORDER].get("problem", lost), unwritten)


def quietly(process: Process, domain: int) -> Process:
    """The same process in a ROS domain, logging only its warnings."""
    words = ["--log-level", "warn", "--disable-external-lib-logs"]
    more = {"ROS_DOMAIN_ID": str(domain), "RCUTILS_CONSOLE_OUTPUT_FORMAT": "{name}: {message}"}
    return process._replace(command=process.command + words, environment=process.environment | more)


def start(process: Process) -> "subprocess.Popen[bytes]":
    """Start one process of a graph. It gets SIGTERM when ours dies, however that happens."""
    child = subprocess.Popen(
        process.command,
        env=os.environ | process.environment,
        stdin=subprocess.DEVNULL,
        pass_fds=[end.fileno() for end in process.pipes],
        start_new_session=True,  # the terminal's signals come to us alone
        preexec_fn=stop_with_parent,
    )
    for end in process.pipes:
        end.close()  # so that the other end learns of this child's death
    return child


class Supervisor:
    """A node that dies in flight is the stack's to handle. `on_status` hears the simulator."""

    def __init__(
        self, session: Session, on_status: Callable[[Status], None] = lambda _: None
    ) -> None:
        self._session, self._on_status = session, on_status
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._stamp: float | None = None
        self._progressed = time.monotonic()

    def run(self, processes: Sequence[Process]) -> None:
        """Return when an essential process has ended, or all have. None is ever left running.

        Raises `KeyboardInterrupt` after a signal, and `SetupError` if a node does not start.
        """
        with Signals() as signals:
            try:
                for process in processes:
                    self._children[process.name] = start(process)
                self._watch([*processes], signals)
            finally:
                self._end(signals)
        if signals.first:
            raise KeyboardInterrupt

    def _watch(self, running: list[Process], signals: Signals) -> None:
        is_simulated = names.SIM in self._children
        awaited = *names.STAGES, *{names.GATEWAY} & self._children.keys()
        while running and not signals.first:
            for process in [p for p in running if self._children[p.name].poll() is not None]:
                name, status = process.name, self._children[process.name].returncode
                is_up = self._session.has_announced(*awaited)
                is_up &= not is_simulated or bool(self._session.read("status"))
                if not is_up and (status or not process.is_essential):
                    raise SetupError(f"the {name} node did not start; see above")
                if status:
                    print(f"The {name} process has died, with status {status}", file=sys.stderr)
                if process.is_essential:
                    return
                running.remove(process)
            if is_simulated and time.monotonic() > self._progressed + STALL_LIMIT:
                raise SetupError(f"the flight has not moved for {STALL_LIMIT:g} s")
            self._look(signals)

    def _look(self, signals: Signals) -> None:
        signals.wait(_POLL_PERIOD)
        if (status := self._session.read("status")) and status["stamp"] != self._stamp:
            self._stamp, self._progressed = status["stamp"], time.monotonic()
            self._on_status(Status(**status))

    def _end(self, signals: Signals) -> None:
        """Each node ends by itself once the rotors have stopped. One that hangs then is killed."""
        is_landing, has_killed = self._session.rotors_turn(), False
        self._send(signal.SIGTERM)
        self._send(signal.SIGCONT)
        if is_landing:
            time.sleep(_LAST_BREATH)
            print(f"\n{signals.first or 'Ending'}: {LANDING}", file=sys.stderr)
        deadline = time.monotonic() + STOP_PATIENCE
        while any(child.poll() is None for child in self._children.values()):
            self._look(signals)
            if self._session.rotors_turn() and not has_killed:
                deadline = time.monotonic() + STOP_PATIENCE
                if has_killed := signals.must_kill:
                    self._send(KILL_THE_MOTORS)
                    print("\nSecond Ctrl-C: killing the motors", file=sys.stderr)
            if time.monotonic() > deadline:
                self._send(signal.SIGKILL)

    def _send(self, number: int) -> None:
        for child in self._children.values():
            child.send_signal(number)
