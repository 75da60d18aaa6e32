"""Runs a simulated flight's processes where `ros2 launch` is not wanted, or not installed."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

from agile_control.core.messages.status import Status
from agile_control.errors import SetupError
from agile_control.nodes.launching.graph import Graph, Process
from agile_control.nodes.launching.options import BRIDGE, CONTROLLER, RECORDER, SIM, STAGES
from agile_control.nodes.launching.process_faults import stop
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.nodes.launching.session import Session

STALL_LIMIT = 1800.0  # s without progress; the first start may have to compile the solvers
_POLL_PERIOD = 0.05  # s

Children = dict[str, "subprocess.Popen[bytes]"]


class Flown(NamedTuple):
    """Keys for the summary, the recorder's warning, and the bag's end if the disk was full."""

    summary: dict[str, Any]
    warning: str
    unwritten: bytes


def fly(graph: Graph, domain: int, on_status: Callable[[Status], None]) -> Flown:
    """Fly to the end. However this returns, no process is left and the bag is closed.

    Raises `KeyboardInterrupt` after Ctrl-C, SIGTERM or a hang-up.
    """
    with _interruption() as interrupted, tempfile.TemporaryDirectory(prefix="agile-") as folder:
        session = Session(Path(folder))
        children: Children = {}
        try:
            for process in graph.prepare(session):
                children[process.name] = start(process, domain)
            _watch(children, session, interrupted, on_status)
        finally:
            # The recorder goes last, so that it hears everything.
            stop([child for name, child in children.items() if name != RECORDER])
            stop(list(children.values()))
        if not (result := session.read("result")):
            if interrupted.is_set():
                raise KeyboardInterrupt
            raise SetupError("the simulator stopped before the flight was over; see above")
        nodes = {name: session.read(name) for name in (*STAGES, SIM, RECORDER)}
        if graph.realtime:
            result |= _timing(nodes)
        lost = "the recorder's process died, so the bag ends early"
        unwritten = session.unwritten_file.read_bytes() if session.unwritten_file.exists() else b""
        return Flown(result | {"nodes": nodes}, nodes[RECORDER].get("problem", lost), unwritten)


@contextmanager
def _interruption() -> Iterator[Event]:
    """Turn the signals that end a program into a flag, so that a second one cannot cut in."""
    interrupted = Event()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: interrupted.set()) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def start(process: Process, domain: int) -> "subprocess.Popen[bytes]":
    """Start one process of a graph. It stops when ours dies, however that happens."""
    quiet = ["--log-level", "warn", "--disable-external-lib-logs"]
    return subprocess.Popen(
        [*process.command, *quiet],
        env=os.environ
        | process.environment
        | {
            "ROS_DOMAIN_ID": str(domain),
            "RCUTILS_CONSOLE_OUTPUT_FORMAT": "{name}: {message}",
        },
        stdin=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C comes to us alone, and we stop them in order
        preexec_fn=stop_with_parent,
    )


def _watch(
    children: Children, session: Session, interrupted: Event, on_status: Callable[[Status], None]
) -> None:
    """Return when the simulator has ended. A node that dies in flight is the stack's to handle."""
    stamp, progressed = None, time.monotonic()
    while children[SIM].poll() is None and not interrupted.is_set():
        time.sleep(_POLL_PERIOD)
        if not (status := session.read("status")):
            for name, child in children.items():
                if child.poll() is not None:
                    raise SetupError(f"the {name} node did not start; see above")
        elif status["stamp"] != stamp:
            stamp, progressed = status["stamp"], time.monotonic()
            on_status(Status(**status))
        if time.monotonic() > progressed + STALL_LIMIT:
            raise SetupError(f"the flight has not moved for {STALL_LIMIT:g} s")


def _timing(nodes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    bridge = nodes[BRIDGE]
    timing = {key: value for key, value in bridge.items() if key.startswith(("latency", "missed"))}
    return timing | {
        "samples": bridge.get("ticks"),
        "solver_overruns": nodes[CONTROLLER].get("overruns"),
        "own_delay_ms": nodes[CONTROLLER].get("own_delay_ms"),
    }
