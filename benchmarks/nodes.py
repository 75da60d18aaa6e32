"""CPU and latency of the nodes in real time, beside empty nodes on the stock executor."""

import numpy as np

from agile_control.config import load_config
from agile_control.launching.graph import Graph
from agile_control.reference import load_trajectory
from benchmarks import processes
from benchmarks.compute import FEASIBLE, FLIGHT_TIME
from benchmarks.results import Figure, Row


def latency(what: str, flown: processes.Measured) -> Figure:
    """From reading an IMU frame to writing its command frame, as the bridge times it."""
    return Figure(what, "ms", flown.summary["latency_median_ms"], flown.summary["latency_p99_ms"])


def run() -> list[Row]:
    config = load_config(overrides={"controller": "dfbc"})
    trajectory = load_trajectory(FEASIBLE, config, duration=FLIGHT_TIME)
    separate = processes.fly(Graph(config, True, trajectory, realtime=True))
    round_trips, relay_cpu = processes.relay()
    composed = processes.fly(Graph(config, True, trajectory, realtime=True, composed=True))

    def cpu(what: str, samples: list[float]) -> Figure:
        return Figure.of(what, "% of a core", samples)

    def outer(what: str, flown: processes.Measured) -> Figure:
        return Figure.of(
            f"Sample published to thrusts published, {what}", "ms", 1e3 * flown.outer_delays
        )

    hop = cpu("an empty relay", relay_cpu)
    ring = Figure.of("four empty hops", "ms", 1e3 * np.array(round_trips))
    return [
        Row(cpu("CPU of the estimator node", separate.meter.cpu["estimator"]), hop, at_most=0.75),
        Row(cpu("CPU of the INDI node", separate.meter.cpu["inner_loop"]), hop, at_most=0.75),
        Row(cpu("CPU of all four nodes, composed", composed.meter.cpu["onboard"]), hop),
        Row(latency("IMU frame in to command frame out, separate", separate), ring, at_most=0.8),
        Row(
            latency("The same, composed: through estimator and DFBC", composed), ring, at_most=0.25
        ),
        Row(outer("separate", separate), ring),
        Row(outer("composed", composed), ring),
    ]
