"""Whether calibration or repair makes a lab flight worse: python -m benchmarks.calibration."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from agile_control.config import Config, load_config
from agile_control.core.messages.status import Mode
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


class _Tracked(Exception):
    """The rest of the flight is not scored."""


def rmse(config: Config, trajectory: Trajectory, seed: int) -> float:
    """Of a flight from the ground [m]; infinite if it did not track to the end."""
    rows: list[list[float]] = []

    def watch(lockstep: Lockstep) -> None:
        world, pilot = lockstep.world, lockstep.pilot
        if pilot.thrust_command.mode == Mode.TRACK:
            rows.append([world.stamp - pilot.track_start, *world.plant.position.tolist()])
        elif rows:
            raise _Tracked

    try:
        fly(config, trajectory, seed=seed, watch=watch)
    except _Tracked:
        times, positions = np.hsplit(np.array(rows), [1])
        if times[-1, 0] > trajectory.duration - 0.05:
            errors = positions - trajectory.sample(times)[:, :3]
            return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
    return math.inf


def vehicle(tracks: Sequence[str], duration: float, seed: int) -> Errors:
    """One lab vehicle, calibrated with DFBC, on each track with each controller."""
    settings = {"simulation.world": "lab", "simulation.lab.build": seed, "controller": "dfbc"}
    unpacked = load_config(overrides=settings)
    configs, errors = (unpacked, calibrated(unpacked, seed)), {}
    for name in tracks:
        trajectory = load_trajectory(f"track:{name}", unpacked, duration=duration)
        for controller in ("nmpc", "dfbc"):
            errors[name, controller] = {
                (bool(is_calibrated), is_repaired): rmse(
                    config.updated(
                        {"controller": controller, "features.reference_repair": is_repaired}
                    ),
                    trajectory,
                    seed,
                )
                for is_calibrated, config in enumerate(configs)
                for is_repaired in (False, True)
            }
    return errors


def main() -> None:
    parser = sample_parser(__doc__, 10, "vehicles, each calibrated by one flight")
    add = parser.add_argument
    add("--tracks", nargs="+", choices=TRACKS, default=[*TRACKS], metavar="NAME")
    add("--duration", type=float, default=5.0, help="s of each track")
    args = parser.parse_args()
    task = partial(vehicle, args.tracks, args.duration)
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
