"""The room that the geofence predicts for a brake, beside the room that it takes when flown."""

import argparse
import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from agile_control.commander import follow_request
from agile_control.commander.fence import reach
from agile_control.config import Config, load_config
from agile_control.core.messages import Array
from agile_control.core.messages.request import Request
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory
from agile_control.reference.limits import fastest_scale
from agile_control.reference.piecewise import Piecewise
from agile_control.sim.lockstep import Lockstep, state_on_reference
from agile_control.study import workers
from agile_control.study.campaign.vehicles import log_uniform, random_board, random_vehicle

SHARE, DISTANCE = 0.3, 0.3  # of the flown brake, and m: what the prediction may exceed it by
RUN_IN = 1.5  # s on the path before the brake, for the estimate to settle
SETTLING = 0.5  # s in hover after it


class Brake(NamedTuple):
    """Distances [m] from where it began, along -x, -y, -z, x, y and z."""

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


def random_path(random: np.random.Generator, config: Config) -> Trajectory:
    """A piece of two superposed ellipses in any plane, at 20 to 90 % of the vehicle's limits."""
    times, size = np.linspace(0, 12, 121), log_uniform(random, 1, 12)
    knots = np.zeros((len(times), 5, 3))
    for rate, radius in ((1.0, size), (2.3, size * random.uniform(0, 0.15))):
        axes = radius * random.normal(size=(3, 2)) @ [1, 1j] / 2 * [1, 1, random.random()]
        turns = np.exp(1j * rate * times)[:, None] * (1j * rate) ** np.arange(5)
        knots += (turns[..., None] * axes).real
    path = Trajectory(Piecewise.hermite(times, knots), Piecewise.constant(0.0, times[-1]))
    scale = fastest_scale(path, config, random.uniform(0.2, 0.9)) or 1.0
    return path.slowed(scale).between(0, RUN_IN + 0.2).shifted([0, 0, 60])


def fly_brake(base: Config, seed: int) -> Brake:
    """Brake from a random path, with a random vehicle, board and controller."""
    random = np.random.default_rng([seed, 24])
    keys = random_vehicle(random) | random_board(random) | {"simulation.lab.build": seed}
    config = base.updated(keys | {"controller": str(random.choice(["nmpc", "dfbc"]))})
    path = random_path(random, config)
    lockstep = Lockstep(config, seed, start=state_on_reference(path, config))
    world, pilot, rate = lockstep.world, lockstep.pilot, config.sample_rate
    plan = Planner(config).plan(path, repair=False)
    lockstep.request(follow_request(path, start_time=world.stamp), plan)
    for _ in range(round(RUN_IN * rate)):
        lockstep.tick()
    # As the fence's guard sees it: the estimated position and velocity, and the plan's attitude.
    state, planned = pilot.state, path.sample(pilot.state.time - pilot.track_start)[0]
    motion = np.concatenate([state.position, state.velocity, planned[6:12]])
    low, high = (corner[0] - state.position for corner in reach(motion[None], config))
    lockstep.request(Request("hover"))
    positions, hovered = [world.plant.position.copy()], 0
    for tick in itertools.count():
        lockstep.tick()
        positions.append(world.plant.position.copy())
        hovered += pilot.mode != "brake"
        if hovered > SETTLING * rate or tick > 30 * rate:
            break
    way = np.array(positions) - positions[0]
    speed = float(np.linalg.norm(planned[3:6]))
    return Brake(seed, speed, np.r_[-low, high], np.r_[-way.min(axis=0), way.max(axis=0)])


def main() -> None:
    """Print the brakes that miss, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--world", choices=("ideal", "lab"), default="lab")
    args = parser.parse_args()
    task = partial(fly_brake, load_config(overrides={"simulation.world": args.world}))
    brakes = []
    for _, brake in workers.run(task, range(args.seed, args.seed + args.flights), args.jobs, None):
        if isinstance(brake, BaseException):
            raise brake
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
