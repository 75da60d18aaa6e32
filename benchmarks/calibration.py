"""Whether calibration or repair makes a lab flight worse: python -m benchmarks.calibration."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from agile_control.config import Config, load_config
from agile_control.core.messages import Array
from agile_control.core.messages.status import Mode
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.builtin.tracks import TRACKS
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep
from agile_control.study.calibration import calibrated
from benchmarks.sample import answers, sample_parser, seeds

WORSE_SHARE, WORSE = 0.1, 0.003  # and m; harm is more than both
# Each change, as the flights before and after it: whether calibrated, and whether repaired.
PAIRS = {
    "calibration": ((False, True), (True, True)),
    "repair, unpacked": ((False, False), (False, True)),
    "repair, calibrated": ((True, False), (True, True)),
}
Errors = dict[tuple[str, str], dict[tuple[bool, bool], float]]  # by track and controller


def tracking(
    config: Config, trajectory: Trajectory, seed: int, **options: Any
) -> tuple[float, Array, bool]:
    """Fly from the ground, with no landing. Gives the RMSE [m], the path, and whether it gave way.

    The error is infinite if it did not track to the end.
    """
    rows: list[list[float]] = []
    endings: list[tuple[str, str]] = []

    def watch(lockstep: Lockstep) -> None:
        world, pilot = lockstep.world, lockstep.pilot
        if pilot.thrust_command.mode == Mode.TRACK:
            rows.append([world.stamp - pilot.track_start, *world.plant.position.tolist()])
        elif rows:
            endings.append(("completed", ""))

    flight = fly(
        config,
        trajectory,
        seed=seed,
        watch=watch,
        until=lambda _: next(iter(endings), None),
        **options,
    )
    times, path = np.hsplit(np.reshape(rows, (-1, 4)), [1])
    if not rows or times[-1, 0] < trajectory.duration - 0.05:
        return math.inf, path, True
    error = np.sqrt(np.mean(np.sum((path - trajectory.sample(times)[:, :3]) ** 2, axis=1)))
    return float(error), path, flight.pilot.controller.outer._reference.shortfall > 0


def vehicle(tracks: Sequence[str], every: int, duration: float, seed: int) -> Errors:
    """One lab vehicle, calibrated with DFBC, on one in `every` of the tracks and controllers."""
    settings = {"simulation.world": "lab", "simulation.lab.build": seed, "controller": "dfbc"}
    unpacked = load_config(overrides=settings)
    configs = {False: unpacked, True: calibrated(unpacked, seed)}
    errors: Errors = {}
    for name, controller in [*product(tracks, ("nmpc", "dfbc"))][seed % every :: every]:
        trajectory = load_trajectory(f"track:{name}", unpacked, duration=duration)
        found = errors[name, controller] = {}
        for is_calibrated, config in configs.items():
            config = config.updated({"controller": controller})
            plan = Planner(config).plan(trajectory)
            error, _, gave_way = tracking(config, trajectory, seed, plan=plan)
            found[is_calibrated, True] = found[is_calibrated, False] = error
            if gave_way or plan.table is not plan.wanted:  # or else it is the very same flight
                config = config.updated({"features.reference_repair": False})
                found[is_calibrated, False] = tracking(config, trajectory, seed)[0]
    return errors


def main() -> None:
    parser = sample_parser(__doc__, 10, "vehicles, each calibrated by one flight")
    add = parser.add_argument
    add("--tracks", nargs="+", choices=TRACKS, default=[*TRACKS], metavar="NAME")
    add("--every", type=int, default=1, metavar="N", help="each vehicle flies one case in N")
    add("--duration", type=float, default=5.0, help="s of each track")
    args = parser.parse_args()
    task = partial(vehicle, args.tracks, args.every, args.duration)
    flights = {}
    for seed, found in answers(task, seeds(args), args.jobs):
        flights |= {(seed, *key): errors for key, errors in found.items()}
    print("| Change | Pairs | Worse | Median error, after over before |\n|---|---|---|---|")
    harmed = []
    for change, (before, after) in PAIRS.items():
        pairs = {key: (errors[before], errors[after]) for key, errors in flights.items()}
        worse = [k for k, (a, b) in pairs.items() if b > max(a * (1 + WORSE_SHARE), a + WORSE)]
        ratio = np.median([b / a for a, b in pairs.values() if math.isfinite(a)])
        print(f"| {change} | {len(pairs)} | {len(worse)} | {ratio:.2f} |")
        harmed += [f"{change} {k}: {pairs[k][0]:.4f} to {pairs[k][1]:.4f} m" for k in worse]
    print("", *harmed, sep="\n")


if __name__ == "__main__":
    main()
