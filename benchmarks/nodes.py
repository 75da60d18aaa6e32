"""CPU and latency of the nodes in real time, beside empty nodes on the stock executor."""

import numpy as np

from agile_control.nodes.launching.graph import Graph
from agile_control.reference import load_trajectory
from benchmarks import processes
from benchmarks.compute import FEASIBLE, FLIGHT_TIME
from benchmarks.relay import HOPS
from benchmarks.results import Figure, Row


def _fly(controller: str, composed: bool) -> processes.Measured:
    config = processes.lab_config(controller)
    trajectory = load_trajectory(FEASIBLE, config, duration=FLIGHT_TIME)
    return processes.fly(Graph(config, True, trajectory, realtime=True, composed=composed))


def run() -> list[Row]:
    separate, composed = _fly("nmpc", composed=False), _fly("nmpc", composed=True)
    round_trips, relay_cpu = processes.relay()
    with_dfbc = _fly("dfbc", composed=True)

    def cpu(what: str, flown: processes.Measured) -> Figure:
        name, samples = flown.busiest()
        return Figure.of(what.format(name), "% of a core", samples)

    def hops(what: str, count: int) -> Figure:
        return Figure.of(what, "ms", 1e3 * np.array(round_trips) * count / HOPS)

    relay = Figure.of("an empty relay", "% of a core", relay_cpu)
    two, four = hops("two empty hops", 2), hops("four empty hops", 4)
    to_thrusts = Figure.of(
        "Sample to the NMPC's thrusts, separate: two hops", "ms", 1e3 * separate.outer_delays
    )
    return [
        Row(cpu("CPU, composed, NMPC", composed), relay, at_most=0.5),
        Row(cpu("CPU, composed, DFBC", with_dfbc), relay),
        Row(cpu("CPU, separate, NMPC: the busiest (`{}`)", separate), relay, at_most=0.4),
        Row(
            with_dfbc.latency("Frame in to frame out, composed, DFBC: all stages, **no hop**"),
            four,
            at_most=0.25,
        ),
        Row(
            separate.latency("Frame in to frame out, separate: the inner loop, two hops"),
            two,
            at_most=1.6,
        ),
        Row(to_thrusts, two),
    ]
