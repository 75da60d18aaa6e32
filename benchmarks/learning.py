"""Plan, fly and learn in the lab world, as a user would: python -m benchmarks.learning."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.sample import answers, sample_parser, seeds

CONTROLLERS = ("nmpc", "dfbc")


class Learned(NamedTuple):
    """One vehicle's flights."""

    errors: list[float]  # m, RMS
    expected: float  # m, of the last flight
    slower: float  # its duration over that with no margin, on the model that was fitted


def command(*words: object) -> Any:
    """The JSON of a command, even if its flight did not complete."""
    line = [sys.executable, "-m", "agile_control", *map(str, words), "--json"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=900)
    if done.returncode > 1:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


def learned(track: str, laps: int, case: tuple[int, str]) -> Learned:
    """From the nominal vehicle file, with no calibration flight."""
    seed, controller = case
    world = "--world", "lab", "--set", f"simulation.lab.build={seed}", "--controller", controller
    errors, runs = [], []
    with tempfile.TemporaryDirectory() as name:
        plan, vehicle = Path(name, "plan"), []
        planned = command("plan", track, "--out", plan)
        for lap in range(laps):
            runs.append(Path(name, str(lap)))
            options = *world, *vehicle, "--seed", laps * seed + lap, "--out", runs[-1]
            flown = command("sim", plan / "trajectory.csv", *options)
            errors.append(flown["position_rmse"] if flown["outcome"] == "completed" else np.inf)
            if lap < laps - 1:
                planned = command("learn", *runs, "--out", plan)
                vehicle = ["--config", str(plan / "vehicle.yaml")]
        least = command("plan", track, *vehicle, "--margin", 0, "--out", Path(name, "least"))
    return Learned(errors, planned["expected_rmse"], planned["duration"] / least["duration"])


def main() -> None:
    parser = sample_parser(__doc__, 10, "vehicles, each flown with both controllers")
    add = parser.add_argument
    add("--track", default="warehouse")
    add("--laps", type=int, default=3, choices=range(2, 21), metavar="N", help="flights of each")
    args = parser.parse_args()
    cases = [(seed, name) for seed in seeds(args) for name in CONTROLLERS]
    found: dict[str, list[Learned]] = {name: [] for name in CONTROLLERS}
    for case, one in answers(partial(learned, args.track, args.laps), cases, args.jobs):
        found[case[1]].append(one)
        print(
            *case, np.round(one.errors, 4), f"{one.expected:.4f} {one.slower:.3f}", file=sys.stderr
        )
    print(
        "| Controller | Mean RMSE of each flight | Worst last | Slower by | Worse than the first |"
    )
    print("|---" * 5 + "|")
    for name, vehicles in found.items():
        errors = np.array([one.errors for one in vehicles])
        means = ", ".join(f"{error:.3f}" for error in errors.mean(axis=0))
        slower, worse = np.mean([one.slower for one in vehicles]) - 1, errors[:, 1:] > errors[:, :1]
        cells = (
            means,
            f"{errors[:, -1].max():.3f}",
            f"{slower:.1%}",
            f"{worse.sum()} of {worse.size}",
        )
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
