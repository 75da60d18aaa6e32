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
    separate = {name: _fly(name, composed=False) for name in ("nmpc", "dfbc")}
    round_trips, relay_cpu = processes.relay()
    composed = {name: _fly(name, composed=True) for name in separate}

    def cpu(what: str, flown: processes.Measured) -> Figure:
        name, samples = flown.busiest()
        return Figure.of(what.format(name), "% of a core", samples)

    relay = Figure.of("an empty relay", "% of a core", relay_cpu)
    two = Figure.of("two empty hops", "ms", 1e3 * np.array(round_trips) * 2 / HOPS)
    to_thrusts = Figure.of(
        "Sample to the NMPC's thrusts", "ms", 1e3 * separate["nmpc"].outer_delays
    )
    return [
        *(
            Row(cpu(f"Busiest process, {name.upper()}: `{{}}`", flown), relay, at_most=0.5)
            for name, flown in separate.items()
        ),
        *(Row(cpu(f"Composed, {name.upper()}", flown), relay) for name, flown in composed.items()),
        Row(separate["nmpc"].latency("Frame in to frame out"), two, at_most=1.6),
        Row(to_thrusts, two),
    ]
