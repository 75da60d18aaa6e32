"""How near each guard comes to tripping on healthy flights: python -m benchmarks.guards."""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from agile_control.config import Config, load_config
from agile_control.reference import load_trajectory
from agile_control.sim.faults import Fault, parse_fault
from agile_control.sim.flight import fly
from agile_control.study.protocol import HOVER
from agile_control.study.suites import Setup, cases_for

SHORT_LAP = "ellipse:plane=horizontal,v=3,a=4,n=1"
LONGEST = 8.0  # s of a study's reference, whose pushes begin at 5 s
LAB = {"simulation.world": "lab"}
UNLISTED = ("battery",)  # its margin is the charge


@dataclass(frozen=True)
class Sample:
    """One healthy flight."""

    name: str
    config: Config
    trajectory: str
    faults: Sequence[Fault] = ()
    start: Any = "ground"
    state: Any = "ekf"
    seed: int = 0


def studies(*suites: str, every: int) -> Iterator[Sample]:
    """Every so many of the suites' flights, so that each row gets other references."""
    setup = Setup(load_config(), load_config(preset="paper"), inner_loops=["indi"])
    trials = ((case, trial) for case in cases_for(suites, setup) for trial in case.trials)
    for case, trial in itertools.islice(trials, 0, None, every):
        if trial.trajectory != HOVER:
            name = f"{case.condition} {trial.config.controller} {trial.trajectory}"
            parts = trial.config, trial.trajectory, trial.faults
            yield Sample(name, *parts, "reference", trial.state, trial.seed)


def missions(*cases: tuple[str, dict[str, Any], str], vehicle: str = "paper") -> Iterator[Sample]:
    """From the ground and back with each controller: (trajectory, keys, faults) a case."""
    for seed, ((trajectory, keys, faults), controller) in enumerate(
        itertools.product(cases, ("nmpc", "dfbc"))
    ):
        overrides = {"controller": controller, "simulation.lab.build": seed, **keys}
        config = load_config(files=[vehicle], overrides=overrides)
        name = f"{vehicle} {controller} {trajectory} {faults} {keys or ''} seed {seed}"
        yield Sample(name, config, trajectory, [*map(parse_fault, faults.split())], seed=seed)


def vehicles() -> Iterator[Sample]:
    for vehicle in ("paper", "crazyflie", "heavy"):
        lap = "ellipse:plane=horizontal,v=5,a=8,n=2"
        yield from missions((lap, {}, ""), (lap, LAB, ""), vehicle=vehicle)


def awkward_flights() -> Iterator[Sample]:
    cases = [
        (SHORT_LAP, {}, "slope@boot:20"),
        (SHORT_LAP, LAB, "slope@boot:10"),
        (SHORT_LAP, LAB, "table@boot"),
        (SHORT_LAP, LAB, "payload-drop@1:0.3"),
        (SHORT_LAP, LAB, "imu-turned@boot:10"),
        (SHORT_LAP, {}, "force@1+2:15 knock@4"),
        (SHORT_LAP, {"plant.centre_of_gravity": [0.021, 0, 0]}, ""),
        (SHORT_LAP, LAB | {"simulation.wind": [5, 0, 0], "simulation.gust": 2.0}, ""),
    ]
    return missions(*cases)


def laps(files: Sequence[str]) -> Iterator[Sample]:
    tracks = ["track:lemniscate-a", "track:racing-track-c", "track:identify", *files]
    return missions(*((track, LAB, "") for track in tracks))


def rate_boards() -> Iterator[Sample]:
    boards = ("betaflight-rates", "mavlink")
    return missions(*(("track:lemniscate-a", LAB | {"link.protocol": name}, "") for name in boards))


def peaks_of(sample: Sample) -> tuple[dict[str, float], str]:
    """Each guard's peak level, and what went wrong if the flight was not completed."""
    config, grounded = sample.config, sample.start == "ground"
    trajectory = load_trajectory(sample.trajectory, config, ground=grounded)
    if trajectory.duration > LONGEST and sample.trajectory.startswith("ellipse"):
        trajectory = load_trajectory(sample.trajectory, config, ground=grounded, duration=LONGEST)
    flight = fly(
        config,
        trajectory,
        seed=sample.seed,
        faults=sample.faults,
        start=sample.start,
        state=sample.state,
    )
    failure = "" if flight.outcome == "completed" else f"{flight.outcome}: {flight.reason}"
    return flight.pilot.controller.watch.peaks(), failure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.guards", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="default: all of them")
    parser.add_argument("--lap", action="append", default=[], help="a trajectory file to fly too")
    parser.add_argument("--thin", type=int, default=1, help="fly this many times fewer studies")
    args = parser.parse_args()
    groups: dict[str, Callable[[], Iterator[Sample]]] = {
        "robustness": lambda: studies("robustness", "realistic", every=47 * args.thin),
        "infeasible": lambda: studies("infeasible", "tracks", every=3 * args.thin),
        "vehicles": vehicles,
        "awkward": awkward_flights,
        "laps": lambda: laps(args.lap),
        "rates": rate_boards,
    }
    if unknown := set(args.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(groups)}")
    columns: dict[str, dict[str, float]] = {}
    for group in args.groups or groups:
        worst: dict[str, float] = {}
        samples = list(groups[group]())
        for sample in samples:
            peaks, failure = peaks_of(sample)
            peaks = {name: peak for name, peak in peaks.items() if name not in UNLISTED}
            worst = {name: max(peak, worst.get(name, 0.0)) for name, peak in peaks.items()}
            near = {name: round(peak, 2) for name, peak in peaks.items() if peak > 0.7}
            if near or failure:
                print(sample.name, near, failure, file=sys.stderr)
        columns[f"{group} ({len(samples)})"] = worst
    print("| Guard | " + " | ".join(columns) + " |\n|---" + "|---" * len(columns) + "|")
    for name in next(iter(columns.values())):
        print(f"| {name} | " + " | ".join(f"{c.get(name, 0):.2f}" for c in columns.values()) + " |")


if __name__ == "__main__":
    main()
