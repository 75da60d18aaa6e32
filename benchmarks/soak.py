"""One long real-time flight: does memory or latency grow?"""

import numpy as np

from agile_control.config import load_config
from agile_control.nodes.launching.graph import Graph
from agile_control.reference import load_trajectory
from benchmarks import processes
from benchmarks.compute import FEASIBLE
from benchmarks.results import Figure, Row

PARTS = 6  # the last is compared with the second: in the first, queues and caches are filling
MOST_MEMORY_GROWTH = 1.02
MOST_LATENCY_GROWTH = 1.2


def run(minutes: float) -> list[Row]:
    config = load_config()
    trajectory = load_trajectory(FEASIBLE, config, duration=60 * minutes)
    flown = processes.fly(Graph(config, True, trajectory, realtime=True), is_long=True)

    def growth(what: str, unit: str, samples: list[float], at_most: float) -> Row:
        parts = np.array_split(samples, PARTS)
        late, early = Figure.of(f"{what}, last sixth", unit, parts[-1]), parts[1]
        return Row(late, Figure.of("second sixth", unit, early), at_most=at_most)

    summary = flown.summary
    by_minute = summary["latency_median_ms_by_minute"]
    missed = 100 * summary["missed_deadlines"] / summary["samples"]
    ending = ": ".join(filter(None, [summary["outcome"], summary["reason"]]))
    return [
        Row(Figure(f"Flown to the end ({ending})", "", float(ending == "completed")), at_least=1),
        *(
            growth(f"Memory of `{name}`", "MB", samples, MOST_MEMORY_GROWTH)
            for name, samples in flown.meter.memory.items()
        ),
        growth("Each minute's median latency", "ms", by_minute, MOST_LATENCY_GROWTH),
        Row(Figure(f"Missed deadlines in {minutes:g} minutes", "% of samples", missed)),
    ]
