"""The room that the geofence predicts for a brake, beside the room that it takes when flown."""

from functools import partial
from typing import NamedTuple

import numpy as np

from agile_control.commander.fence import reach
from agile_control.config import Config, load_config
from agile_control.core.messages import Array
from agile_control.core.messages.request import Request
from agile_control.planning.planner import Planner
from agile_control.sim.flight import Ending, fly
from agile_control.sim.lockstep import Lockstep
from agile_control.sim.world import World
from agile_control.study.campaign.sorties import random_lap
from agile_control.study.campaign.vehicles import random_board, random_vehicle
from benchmarks.sample import answers, sample_parser, seeds

SHARE, DISTANCE = 0.3, 0.3  # of the flown brake, and m: what the prediction may exceed it by
SETTLING = 0.4  # s in hover after a brake that count to it


class Brake(NamedTuple):
    """Distances [m] from the lap's point where it began, along -x, -y, -z, x, y and z."""

    seed: int
    speed: float  # m/s
    predicted: Array
    flown: Array

    @property
    def overrun(self) -> float:
        """How far it went beyond the prediction [m]; negative if it stayed within."""
        return float((self.flown - self.predicted).max())

    @property
    def is_tight(self) -> bool:
        """Whether the prediction asks for little more than was taken, in every direction."""
        return bool((self.predicted <= (1 + SHARE) * self.flown + DISTANCE).all())


def fly_brake(base: Config, seed: int) -> Brake:
    """Take off with a random vehicle, board and controller, and brake somewhere on a random lap."""
    random = np.random.default_rng([seed, 24])
    keys = random_vehicle(random) | random_board(random) | {"simulation.lab.build": seed}
    config = base.updated(keys | {"controller": str(random.choice(["nmpc", "dfbc"]))})
    lap = random_lap(random, config, random.uniform(3, 6), random.uniform(0.2, 0.9))
    moment = random.uniform(0.1, 0.9) * lap.duration
    motions: list[Array] = []
    positions: list[Array] = []
    hovered = 0.0

    def watch(lockstep: Lockstep) -> None:
        nonlocal hovered
        pilot = lockstep.pilot
        if not motions and (time := pilot.state.time - pilot.track_start) > moment:
            motions.append(lap.sample(time)[0, :12])
            lockstep.request(Request("hover"))
        if motions:
            positions.append(lockstep.world.plant.position.copy())
            hovered += (pilot.mode != "brake") / config.sample_rate

    def until(_: World) -> Ending | None:
        return ("completed", "") if hovered > SETTLING else None

    plan = Planner(config).plan(lap, repair=False)
    fly(config, lap, seed=seed, plan=plan, watch=watch, until=until)
    low, high = (corner[0] - motions[0][:3] for corner in reach(np.array(motions), config))
    way, speed = np.array(positions) - motions[0][:3], float(np.linalg.norm(motions[0][3:6]))
    return Brake(seed, speed, np.r_[-low, high], np.r_[-way.min(axis=0), way.max(axis=0)].clip(0))


def main() -> None:
    """Print the brakes that miss, and the totals."""
    parser = sample_parser(__doc__, 200, "brakes")
    parser.add_argument("--world", choices=("ideal", "lab"), default="lab")
    args = parser.parse_args()
    task = partial(fly_brake, load_config(overrides={"simulation.world": args.world}))
    brakes = []
    for _, brake in answers(task, seeds(args), args.jobs):
        brakes.append(brake)
        if brake.overrun > 0 or not brake.is_tight:
            print(f"seed {brake.seed}: {brake.predicted.round(2)}, flown {brake.flown.round(2)}")
    print(f"{len(brakes)} brakes from up to {max(brake.speed for brake in brakes):.1f} m/s")
    print(f"Within the prediction: {sum(brake.overrun <= 0 for brake in brakes)}")
    print(f"Furthest beyond it: {max(brake.overrun for brake in brakes):.2f} m")
    tight = sum(brake.is_tight for brake in brakes)
    print(f"Exceeded by at most {SHARE:.0%} and {DISTANCE} m: {tight}")


if __name__ == "__main__":
    main()
