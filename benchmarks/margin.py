"""A computer five times slower: an estimate from real-time flights, and flights really slowed."""

import math
import sys
from collections import deque
from copy import deepcopy

import numpy as np

from agile_control.commander.requests import delay_request
from agile_control.config import Config
from agile_control.control.delay import DelayMeter
from agile_control.core.messages import RotorCommand, Sensors, ThrustCommand, topics
from agile_control.core.messages.status import Mode
from agile_control.nodes.launching.graph import Graph
from agile_control.pilot import Pilot
from agile_control.reference import Trajectory, load_trajectory
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep
from benchmarks import processes
from benchmarks.results import Figure, Row
from benchmarks.slowed import SlowedGraph

SLOWER = 5
# A sample's frame and a command's. A pseudo-terminal takes no time over them, and a wire does.
WIRE_BITS = 10 * (67 + 32)
REPORT_PERIOD = 1.0  # s, of the bridge's deliveries
CENTIMETRES = 100


class LateController:
    """`Pilot.tick` as the nodes run it in real time, with a controller that takes `delay` [s].

    The inner loop answers each sample at once with the newest thrusts that have arrived. The
    controller is `busy` [s] with each new answer, and skips the states that come meanwhile. It
    measures its own delay as the nodes do, if it is told the board's `turnaround` [s].
    """

    def __init__(self, pilot: Pilot, delay: float, busy: float, turnaround: float | None) -> None:
        self._pilot, self._delay, self._busy = pilot, delay, busy
        self._under_way: deque[tuple[float, ThrustCommand]] = deque()
        self._free_at = self._reported = -math.inf
        self._meter, self._turnaround = DelayMeter(), turnaround
        self._deliveries: list[tuple[float, float]] = []

    def __call__(self, sensors: Sensors) -> RotorCommand:
        pilot, now = self._pilot, sensors.stamp
        state = pilot.newest[topics.STATE] = pilot.estimator.step(sensors)
        if now >= self._free_at:
            command = deepcopy(pilot.controller.step(state))
            self._under_way.append((now + self._delay, command))
            self._meter.on_command(command, pilot.config.controller == "nmpc")
            if command.solve_time or pilot.config.controller == "dfbc":
                self._free_at = now + self._busy
        while self._under_way and self._under_way[0][0] <= now:
            pilot.inner.on_command(command := self._under_way.popleft()[1])
            if self._turnaround is not None:
                self._deliveries.append((command.stamp, now + self._turnaround))
        if self._deliveries and now >= self._reported + REPORT_PERIOD:
            if self._meter.update(np.array(self._deliveries)):
                pilot.request(delay_request(self._meter.delay))
                pilot.inner.allow_for(self._meter.delay)
            self._reported, self._deliveries = now, []
        pilot.inner.on_state(state)
        return pilot.inner.step(sensors)


def simulated_rmse(
    config: Config,
    trajectory: Trajectory,
    inner: float = 0.0,
    outer: float = 0.0,
    busy: float = 0.0,
    measures: bool = True,
) -> float:
    """Position RMSE [cm] with these delays [s]; infinite unless the flight is completed."""
    errors: list[float] = []

    def watch(lockstep: Lockstep) -> None:
        pilot, world = lockstep.pilot, lockstep.world
        if (inner or outer) and not isinstance(pilot.tick, LateController):
            pilot.tick = LateController(pilot, outer, busy, inner if measures else None)
        if pilot.thrust_command.mode == Mode.TRACK:
            wanted = trajectory.sample([world.stamp - pilot.track_start])[0, :3]
            errors.append(math.dist(world.truth.position, wanted))

    flight = fly(config.updated({"simulation.command_delay": inner}), trajectory, watch=watch)
    if flight.outcome != "completed":
        return math.inf
    return CENTIMETRES * math.sqrt(np.mean(np.square(errors)))


def estimated_rmse(
    config: Config, trajectory: Trajectory, inner_ms: float, outer_ms: float, measures: bool = True
) -> float:
    """Position RMSE [cm] with both delays `SLOWER` times as long."""
    inner = SLOWER * inner_ms / 1e3 + WIRE_BITS / config.link.baud
    # The thrusts have one more hop to go, of the inner path's two.
    outer = SLOWER * (outer_ms + inner_ms / 2) / 1e3 if outer_ms else 0.0
    return simulated_rmse(config, trajectory, inner, outer, SLOWER * outer_ms / 1e3, measures)


def measure(config: Config, trajectory: Trajectory, composed: bool, lockstep: Figure) -> list[Row]:
    """The real-time flight, the CPU and the error by the estimate, and the slowed flight."""
    name = f"{config.controller.upper()}, {'composed' if composed else 'separate'}"
    flown = processes.fly(Graph(config, True, trajectory, realtime=True, composed=composed))
    inner, outer = flown.latency("inner"), Figure.of("outer", "ms", 1e3 * flown.outer_delays)
    delays = (inner.median, outer.median), (inner.p99, outer.p99)
    if composed and config.controller == "dfbc":
        # There the inner loop waits for the thrusts, so its delay holds the controller's.
        delays = (inner.median, 0.0), (inner.p99, 0.0)
    errors = [estimated_rmse(config, trajectory, *pair) for pair in delays]
    graph = SlowedGraph(config, True, trajectory, realtime=True, composed=composed, factor=SLOWER)
    slowed = processes.fly(graph, may_fail=True).summary
    print(
        f"{name}: frame to frame {inner}, sample to thrusts {outer}, RMSE"
        f" {CENTIMETRES * flown.summary['position_rmse']:.3g} cm; slowed: {slowed['outcome']},"
        f" frame to frame {slowed['latency_median_ms']} / {slowed['latency_p99_ms']} ms,"
        f" {slowed['solver_overruns']} overruns",
        file=sys.stderr,
    )
    stretch = slowed["latency_median_ms"] / inner.median
    error = CENTIMETRES * slowed["position_rmse"] if slowed["outcome"] == "completed" else math.inf
    cpu = SLOWER * np.array(flown.busiest()[1])
    excess = abs(CENTIMETRES * flown.summary["position_rmse"] - lockstep.median)
    return [
        Row(Figure("Not slowed: RMSE off lockstep's, the worst of four", "cm", excess), at_most=2),
        Row(Figure.of(f"{name}: busiest process, estimated", "% of a core", cpu), at_most=70),
        Row(Figure(f"{name}: RMSE, estimated", "cm", *errors), lockstep),
        Row(Figure(f"{name}: RMSE, slowed (latency × {stretch:.1f})", "cm", error), lockstep),
    ]


def run(spec: str) -> list[Row]:
    groups = []
    for controller in ("nmpc", "dfbc"):
        config = processes.lab_config(controller)
        trajectory = load_trajectory(spec, config)
        lockstep = Figure("lockstep", "cm", simulated_rmse(config, trajectory))
        groups += [measure(config, trajectory, composed, lockstep) for composed in (True, False)]
    real_time, cpu, estimated, slowed = zip(*groups, strict=True)

    def finished(what: str, errors: list[float]) -> Row:
        return Row(Figure(what, "laps", sum(map(math.isfinite, errors))), at_least=len(errors))

    return [
        max(real_time, key=lambda row: row.score),
        *cpu,
        *estimated,
        finished("Finished at the p99 delays, estimated", [row.figure.p99 for row in estimated]),
        *slowed,
        finished("Finished, slowed", [row.figure.median for row in slowed]),
    ]
