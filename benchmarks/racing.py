"""Plan random flyable tracks: how many are solved, and how the time grows with the gates."""

import argparse
import math
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from agile_control.config import Config, load_config
from agile_control.errors import InputError
from agile_control.racing import plan_race
from agile_control.reference.track import Gate, Pillar, Track, gaps
from agile_control.resources import share_path

VEHICLES = ("paper", "paper", "crazyflie", "heavy")


def random_case(seed: int, count: int = 0) -> tuple[Track, Config]:
    """Gates and balls at any heading, pillars, and at times a fence or a board that takes rates.

    It is flyable, slowly, because each gate has free space around it. Pillars stand near the
    straight lines between the gates, and may touch each other.
    """
    random = np.random.default_rng(seed)
    count = count or int(random.integers(2, 13))
    side = 2.5 * math.sqrt(count) + 3
    vehicle = share_path("config") / "vehicles" / f"{random.choice(VEHICLES)}.yaml"
    keys: dict[str, object] = {"link.protocol": "mavlink"} if random.random() < 0.2 else {}
    if random.random() < 0.3:
        corner = [side + 3, side + 3, 7]
        keys |= {"safety.fence_max": corner, "safety.fence_min": [-corner[0], -corner[1], 0]}
    points: list[np.ndarray] = []
    while len(points) < count + 2:
        point = random.uniform([-side, -side, 1], [side, side, 4])
        is_next = not points or math.dist(point, points[-1]) < 14
        if is_next and all(math.dist(point, other) > 3 for other in points):
            points.append(point)
    gates = []
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        way = after - before
        heading = math.degrees(math.atan2(way[1], way[0])) + random.normal(0, 60)
        width, height = random.uniform(1, 2, 2).tolist()
        opening = {"heading_deg": heading, "width": width, "height": height}
        ball = {"radius": random.uniform(0.05, 0.6)}
        gates.append(Gate(position=point.tolist(), **(opening if random.random() < 0.7 else ball)))
    pillars = []
    for leg in random.integers(0, count + 1, count):
        share, radius = random.uniform(0.2, 0.8), random.uniform(0.1, 0.7)
        place = share * points[leg] + (1 - share) * points[leg + 1] + random.normal(0, 0.5, 3)
        rod = np.array([[*place[:2], 0, *place[:2], 10, radius]])
        if gaps(rod, np.array(points)).min() > 1.5:
            pillars.append(Pillar(position=place[:2].tolist(), radius=radius))
    finish = points[-1].tolist() if random.random() < 0.7 else None
    track = Track(start=points[0].tolist(), finish=finish, gates=gates, obstacles=pillars)
    return track, load_config(vehicle, keys)


def solve(seed: int, count: int) -> tuple[int, float, float, str]:
    """The number of gates, the CPU time [s], the plan's duration [s], and why there is none."""
    track, config = random_case(seed, count)
    began, duration, refusal = time.process_time(), math.nan, ""
    try:
        duration = plan_race(track, config).duration
    except InputError as error:
        refusal = f"seed {seed}: {error}"
    return len(track.gates), time.process_time() - began, duration, refusal


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.racing", description=__doc__)
    parser.add_argument("--tracks", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first track")
    parser.add_argument("--gates", type=int, default=0, help="of each (default: 2 to 12)")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.tracks)
    with ProcessPoolExecutor(args.jobs) as pool:
        results = list(pool.map(solve, seeds, [args.gates] * args.tracks))
    refusals = [refusal for *_, refusal in results if refusal]
    print(*refusals, f"Solved {args.tracks - len(refusals)} of {args.tracks}", sep="\n")
    gates, seconds, durations = np.array([result[:3] for result in results]).T
    print("Gates  Tracks  Mean CPU s  Worst CPU s  CPU s a gate  Mean flight s")
    for count in np.unique(gates):
        some, flights = seconds[gates == count], durations[gates == count]
        figures = some.mean(), some.max(), some.mean() / count, np.nanmean(flights)
        print(f"{count:5.0f}{len(some):8}", *(f"{figure:12.2f}" for figure in figures))
    return 1 if refusals else 0


if __name__ == "__main__":
    sys.exit(main())
