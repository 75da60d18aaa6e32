"""Plan, fly and learn in the lab world, as a user would: python -m benchmarks.learning."""

import io
import json
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agile_control.cli import main as cli
from agile_control.config import load_config
from agile_control.logs import Recorder
from agile_control.racing import Race, plan_race
from agile_control.reference import load_trajectory
from agile_control.reference.track import load_track
from benchmarks.calibration import tracking
from benchmarks.sample import answers, sample_parser, seeds
from benchmarks.true_minimum import least_time

CONTROLLERS = ("nmpc", "dfbc")


class Learned(NamedTuple):
    """One vehicle's flights. The rest is of the last one."""

    errors: list[float]  # m, RMS
    expected: float  # m
    slower: float  # its duration over the least that the true plant needs, less 1
    clearance: float  # m, the least


def learn(runs: list[Path], folder: Path) -> Any:
    """The command's JSON."""
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        if cli.main(["learn", *map(str, runs), "--out", str(folder), "--json"]):
            raise RuntimeError(errors.getvalue())
    return json.loads(output.getvalue())


@lru_cache
def first_plan(track: str) -> Race:
    """On the nominal vehicle file, and so the same for every vehicle."""
    return plan_race(load_track(track), load_config())


def learned(track: str, laps: int, seed: int) -> dict[str, Learned]:
    """With each controller, and no calibration flight."""
    world, found, least = {"simulation.world": "lab", "simulation.lab.build": seed}, {}, 0.0
    for controller in CONTROLLERS:
        config = unpacked = load_config(overrides=world | {"controller": controller})
        plan, errors, runs = first_plan(track).trajectory, [], []
        with tempfile.TemporaryDirectory() as name:
            for lap in range(laps):
                if lap:
                    expected = learn(runs, folder := Path(name, f"plan-{lap}"))["expected_rmse"]
                    config = load_config(folder / "vehicle.yaml", base=unpacked)
                    plan = load_trajectory(folder / "trajectory.csv", config)
                runs.append(Path(name, str(lap)))
                with Recorder(runs[-1], config) as recorder:
                    error, path, _ = tracking(config, plan, laps * seed + lap, recorder=recorder)
                errors.append(error)
        assert plan.track
        least, room = (
            least or least_time(unpacked, plan),
            plan.track.clearance(path, config.vehicle),
        )
        found[controller] = Learned(errors, expected, plan.duration / least - 1, room[0])
    return found


def main() -> None:
    parser = sample_parser(__doc__, 10, "vehicles, each flown with both controllers")
    add = parser.add_argument
    add("--track", default="warehouse")
    add("--laps", type=int, default=3, choices=range(2, 21), metavar="N", help="flights of each")
    args, vehicles = parser.parse_args(), []
    for seed, found in answers(partial(learned, args.track, args.laps), seeds(args), args.jobs):
        vehicles.append(found)
        for name, one in found.items():
            print(seed, name, np.round(one.errors, 4), np.round(one[1:], 4), file=sys.stderr)
    print(
        "| Controller | Mean RMSE of each flight | Worst last | Slower by | At most"
        " | Least clearance | Worse than the first |\n" + "|---" * 7 + "|"
    )
    for name in CONTROLLERS:
        errors, _, slower, room = map(np.array, zip(*(e[name] for e in vehicles), strict=True))
        means = ", ".join(f"{error:.3f}" for error in errors.mean(axis=0))
        worse = errors[:, 1:] > errors[:, :1]
        print(
            f"| {name} | {means} | {errors[:, -1].max():.3f} | {slower.mean():.1%}"
            f" | {slower.max():.1%} | {room.min():.3f} | {worse.sum()} of {worse.size} |"
        )


if __name__ == "__main__":
    main()
