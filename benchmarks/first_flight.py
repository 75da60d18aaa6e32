"""Take off on a guessed vehicle file: python -m benchmarks.first_flight.

Each random vehicle flies twice on one seed: with the guess, and with a file that is right.
"""

import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agile_control.config import Config, load_config
from agile_control.reference import from_points
from agile_control.sim.faults import parse_fault
from agile_control.sim.lab.build import command_delay, make_plant
from agile_control.sim.lockstep import Lockstep
from benchmarks.sample import answers, sample_parser, seeds

MOST_FACTOR, LAGS, MOST_DELAY = 3.0, (0.015, 0.13), 0.04  # either way; s; s
UNREAD = 0.25  # of the vehicles have no rotor speeds
SETS_OFF, SCORED_FROM, SCORED_UNTIL = 4.0, 5.0, 8.0  # s after the take-off is asked for
RADIUS, SPEED = 1.5, 2.5  # m and m/s, of a circle that it enters from rest


class Guess(NamedTuple):
    """A vehicle, as the keys in which it differs from its file."""

    plant: dict[str, Any]
    delay: float  # s
    is_read: bool
    controller: str


class Pair(NamedTuple):
    """Position RMSEs [m], which are infinite after a crash or a failsafe."""

    guess: Guess
    guessed: float
    right: float
    story: str


def drawn(config: Config, seed: int) -> Guess:
    """Factors are even in their logarithm. The top speed stays, so the most thrust changes too."""
    random, filed = np.random.default_rng([seed, *b"first flight"]), config.vehicle
    inertia, thrust, torque = MOST_FACTOR ** random.uniform(-1, 1, 3)
    thrust = max(thrust, 1.5 * filed.hover_thrust / filed.thrust_max)  # or it could not fly at all
    x, y = np.clip(inertia * random.uniform(0.85, 1.15, 2), 1 / MOST_FACTOR, MOST_FACTOR)
    plant = {
        "inertia": np.multiply(filed.inertia, [x, y, (x + y) / 2]).tolist(),
        "thrust_coefficient": float(filed.thrust_coefficient * thrust),
        "thrust_max": float(filed.thrust_max * thrust),
        "torque_coefficient": float(filed.torque_coefficient * torque),
        "motor_time_constant": random.uniform(*LAGS),
    }
    delay, is_read = random.uniform(0, MOST_DELAY), random.uniform() > UNREAD
    return Guess(plant, delay, is_read, str(random.choice(["nmpc", "dfbc"])))


def set_up(config: Config, guess: Guess, seed: int, is_right: bool) -> Lockstep:
    """The vehicle on the ground, with either file."""
    keys = {"controller": guess.controller, "simulation.lab.build": seed}
    config = config.updated(keys | {"simulation.command_delay": guess.delay, "plant": guess.plant})
    if is_right:
        vehicle, delay = make_plant(config, floor=True).vehicle.model_dump(), command_delay(config)
        config = config.updated({"vehicle": vehicle, "control.command_delay": delay})
    faults = [] if guess.is_read else [parse_fault("rotor-dropout@boot+1000")]
    return Lockstep(config, seed, faults)


def flown(lockstep: Lockstep) -> tuple[float, str]:
    """Take off, hover and circle: the position RMSE [m], and what went wrong."""
    world, pilot = lockstep.world, lockstep.pilot

    def run(until: float) -> None:
        while world.stamp < until and not world.crashed:
            lockstep.tick()

    while not pilot.status().can_arm:
        run(world.stamp + 0.1)
        if world.stamp > 10:
            return math.inf, pilot.status().warning
    pilot.arm()
    run(world.stamp + 0.5)
    began, squares = world.stamp, []
    if pilot.mode == "armed":
        pilot.takeoff()
    run(began + SETS_OFF)
    if pilot.mode == "hover" and not pilot.status().failsafe:
        times = np.arange(0, SCORED_UNTIL - SETS_OFF + 0.2, 0.02)
        angles = SPEED / RADIUS * times * np.tanh(times / 1.2) ** 4
        circle = RADIUS * np.column_stack([np.sin(angles), 1 - np.cos(angles), 0 * angles])
        pilot.follow(from_points(times, pilot.controller.hover_point + circle, config=pilot.config))
        run(began + SCORED_FROM)
    while pilot.mode in ("lead-in", "track") and world.stamp < began + SCORED_UNTIL:
        position = world.plant.position.tolist()
        lockstep.tick()
        squares.append(math.dist(position, pilot.thrust_command.reference_position) ** 2)
    failure = pilot.status().failsafe_reason or world.crashed or ("" if squares else pilot.mode)
    return math.inf if failure else math.sqrt(np.mean(squares)), failure


def pair(config: Config, seed: int) -> Pair:
    """Both flights of one vehicle."""
    guess = drawn(config, seed)
    (guessed, story), (right, _) = (flown(set_up(config, guess, seed, x)) for x in (False, True))
    return Pair(guess, guessed, right, f"seed {seed} {guess} {story}")


def row(name: str, pairs: Sequence[Pair]) -> str:
    """One line of the table."""
    guessed, right = np.reshape([each[1:3] for each in pairs], (-1, 2)).T
    is_flown, has_twin = guessed < math.inf, right < math.inf
    counts = len(pairs), is_flown.sum(), (has_twin & (guessed <= 2 * right)).sum()
    medians = [f"{np.median(errors):.4f}" if pairs else "" for errors in (guessed, right)]
    return "| " + " | ".join([name, *map(str, counts), *medians]) + " |"


def main() -> None:
    parser = sample_parser(__doc__, 500, "vehicles, each of which flies twice")
    add = parser.add_argument
    add("--world", choices=("lab", "ideal"), default="lab")
    add("--config", default="paper", help="the guess: a vehicle's name or file")
    args = parser.parse_args()
    config, pairs = load_config(args.config, overrides={"simulation.world": args.world}), []
    for _, found in answers(partial(pair, config), seeds(args), args.jobs):
        pairs.append(found)
        if not found.guessed <= 2 * found.right < math.inf:
            print(f"{found.guessed:.4f} {found.right:.4f} {found.story}", file=sys.stderr)
    print("| Vehicles | Count | Flown | Within twice | Median RMSE | With a right file |")
    print("|---" * 6 + "|", row("All", pairs), sep="\n")
    print(row("With rotor speeds", [each for each in pairs if each.guess.is_read]))
    print(row("Without", [each for each in pairs if not each.guess.is_read]))


if __name__ == "__main__":
    main()
