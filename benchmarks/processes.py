"""Run the real nodes, or the baseline's, and watch their processes from outside."""

import ctypes
import json
import os
import select
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from agile_control.config import Config, load_config
from agile_control.core.messages import Array, topics
from agile_control.core.messages.status import Status
from agile_control.core.names import ONBOARD, STAGES
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.logs.score import summarise
from agile_control.nodes.launching import middleware, supervisor
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.nodes.simulated.process_faults import stop
from benchmarks.results import Figure

WINDOW = 0.25  # s over which a share of a core is taken
RELAY_LIMIT = 300.0  # s
_libc = ctypes.CDLL(None)


class Meter:
    """Each process's CPU [% of a core] and resident memory [MB], window by window."""

    def __init__(self) -> None:
        self.cpu: dict[str, list[float]] = defaultdict(list)
        self.memory: dict[str, list[float]] = defaultdict(list)
        self._last: dict[str, tuple[float, float]] = {}

    def read(self, name: str, pid: int) -> None:
        # The process's own clock counts nanoseconds, where /proc counts hundredths of a second.
        clock = ctypes.c_int()
        if error := _libc.clock_getcpuclockid(pid, ctypes.byref(clock)):
            raise RuntimeError(f"{name} has gone: {os.strerror(error)}")
        now, used = time.monotonic(), time.clock_gettime(clock.value)
        then, before = self._last.setdefault(name, (now, used))
        if now - then >= WINDOW:
            self._last[name] = now, used
            self.cpu[name].append(100 * (used - before) / (now - then))
            self.memory[name].append(psutil.Process(pid).memory_info().rss / 1e6)


@dataclass
class Measured:
    """A flight: `fly`'s summary, the meter of its tracking, and the controller's delays [s].

    Those run from publishing a board sample to publishing the new thrusts that answer it.
    """

    summary: dict[str, Any]
    meter: Meter
    outer_delays: Array = field(default_factory=lambda: np.zeros(0))

    def busiest(self) -> tuple[str, list[float]]:
        """The onboard process with the highest median CPU, and that CPU."""
        onboard = [each for each in self.meter.cpu.items() if each[0] in (*STAGES, ONBOARD)]
        return max(onboard, key=lambda each: np.median(each[1]))

    def latency(self, what: str) -> Figure:
        """From reading an IMU frame to writing its command frame, as the bridge times it."""
        return Figure(what, "ms", self.summary["latency_median_ms"], self.summary["latency_p99_ms"])


def lab_config(controller: str) -> Config:
    """The defaults in the `lab` world."""
    return load_config(overrides={"controller": controller, "simulation.world": "lab"})


def fly(graph: Graph, is_long: bool = False, may_fail: bool = False) -> Measured:
    """Fly as `agile-control fly` does, recorder and all.

    The bag of a long flight is not read, nor that of one that `may_fail` and does.
    """
    meter, nodes = Meter(), {}

    def watch(status: Status) -> None:
        if status.mode == "track":
            if not nodes:
                nodes.update(_started_nodes())
            for name, pid in nodes.items():
                meter.read(name, pid)

    with tempfile.TemporaryDirectory() as folder, private_domain() as domain:
        summary = supervisor.fly(replace(graph, out=Path(folder)), domain, watch).summary
        if is_long or (may_fail and summary["outcome"] != "completed"):
            return Measured(summary, meter)
        if summary["outcome"] != "completed":
            raise InputError(
                f"the real-time flight ended as {summary['outcome']}: {summary['reason']}."
                " Is the computer idle?"
            )
        bag = Bag(folder)
    delays = _outer_delays(bag, only_solves=graph.config.controller == "nmpc")
    return Measured(summarise(RecordedFlight(bag)) | summary, meter, delays)


def _started_nodes() -> dict[str, int]:
    commands = {child.pid: child.cmdline() for child in psutil.Process().children()}
    return {
        name: pid
        for pid, words in commands.items()
        for name, word in pairwise(words)
        if word.startswith("--session=")
    }


def _outer_delays(bag: Bag, only_solves: bool) -> Array:
    sensors, commands = bag.table(topics.SENSORS), bag.table(topics.THRUST_COMMAND)
    _, sample, command = np.intersect1d(sensors["stamp"], commands["stamp"], return_indices=True)
    delays = (commands["publish_time"][command] - sensors["publish_time"][sample]) / 1e9
    return delays[commands["solve_time" if only_solves else "airborne"][command] > 0]


def relay() -> tuple[list[float], list[float]]:
    """The stock relay's round trips [s], and the CPU of a node in its middle."""
    from benchmarks.relay import HOPS

    meter, ring = Meter(), []
    with private_domain() as domain:
        try:
            for number in range(HOPS):
                ring.append(
                    subprocess.Popen(
                        [sys.executable, "-m", "benchmarks.relay", str(number)],
                        env=os.environ | middleware.environment() | {"ROS_DOMAIN_ID": str(domain)},
                        stdout=subprocess.PIPE,
                        stderr=subprocess.DEVNULL if number else None,
                        preexec_fn=stop_with_parent,
                    )
                )
            output, deadline = ring[0].stdout, time.monotonic() + RELAY_LIMIT
            # Its first line says that it has warmed up, and its second that it has finished.
            for is_warm in (False, True):
                while not select.select([output], [], [], WINDOW)[0]:
                    if time.monotonic() > deadline:
                        raise RuntimeError("the relay did not finish")
                    if is_warm:
                        meter.read("relay", ring[2].pid)
                line = output.readline()
        finally:
            stop(ring)
    return json.loads(line), meter.cpu["relay"]
