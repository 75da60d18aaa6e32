"""Lose a rotor at a random moment of a lap in the lab world: python -m benchmarks.lost_rotor."""

import itertools
import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from agile_control.commander.fence import room_needed
from agile_control.config import Config, load_config
from agile_control.core.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.builtin.ellipse import CENTRE_HEIGHT, ellipse
from agile_control.reference.transitions import at_rest, join
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly, start_position
from agile_control.sim.lockstep import Lockstep
from benchmarks.sample import answers, sample_parser, seeds

SOFT = 1.5  # m/s at the floor, in any direction
TOUCHING = 0.03  # m
SPEEDS = (0, 5, 10, 15)  # m/s, the edges of the table's columns
HEIGHTS = (0.5, 1, 2, 3, 5)  # m, and of its rows


class Landing(NamedTuple):
    """How one flight ended."""

    height: float  # m, at the loss
    speed: float  # m/s, likewise
    impact: float  # m/s
    outside: float  # m beyond the fence, at most; negative if it stayed inside
    travel: float  # m across, from where the rotor was lost
    is_sound: bool  # the rotor was named, the vehicle stayed upright, and the rotors stopped
    story: str

    @property
    def is_soft(self) -> bool:
        return self.is_sound and self.impact < SOFT


def landing(config: Config, heights: Sequence[float], spare: float, seed: int) -> Landing:
    """One flight from the ground: a level ellipse at up to 70 % of the thrust that is to spare."""
    random = np.random.default_rng([seed, *b"lost rotor"])
    most = 0.7 * math.sqrt(Agility(config.vehicle).thrust ** 2 - GRAVITY**2)
    speed, height = (
        random.uniform(2, min(SPEEDS[-1], math.sqrt(8 * most))),
        random.uniform(*heights),
    )
    acceleration = min(speed**2 / random.uniform(2, 8), most)
    moment = random.uniform(0, min(math.tau * speed / acceleration, 3))
    lap = ellipse("horizontal", speed, acceleration, random.integers(1, 3), moment + 1)
    lap = lap.shifted([0, 0, height - CENTRE_HEIGHT])
    rotor = random.integers(1, 5)
    fault = f"{random.choice(['motor-dead', 'propeller-lost'])}@{moment:.3f}:{rotor}"
    hover = at_rest(np.array([*start_position(lap), config.safety.takeoff_height]))
    lead_in = join(hover, lap.sample(np.zeros(1))[0], config)
    corners = np.vstack([*room_needed(lead_in, config), *room_needed(lap, config)])
    low, high = np.append(corners.min(axis=0)[:2] - spare, 0), corners.max(axis=0) + spare
    settings = {
        "controller": str(random.choice(["nmpc", "dfbc"])),
        "safety.fence_min": low.tolist(),
        "safety.fence_max": high.tolist(),
        "plant.mass": config.vehicle.mass * random.uniform(0.95, 1.05),
        "simulation.gust": random.uniform(0, 1),
        "simulation.world": "lab",
        "simulation.lab.build": seed,
    }
    rows: list[list[float]] = []

    def watch(lockstep: Lockstep) -> None:
        if lockstep.world.faults_in_force:
            plant = lockstep.world.plant
            rows.append([*plant.position.tolist(), math.hypot(*plant.velocity.tolist())])

    flight = fly(config.updated(settings), lap, seed=seed, faults=[parse_fault(fault)], watch=watch)
    story = f"seed {seed}, {settings['controller']}, {fault}: {flight.outcome}: {flight.reason}"
    if not rows:
        return Landing(height, speed, math.inf, math.inf, math.inf, False, story)
    places, speeds = np.array(rows)[:, :3], np.array(rows)[:, 3]
    is_named = any(f"rotor {rotor} has failed" in event.reason for event in flight.pilot.events)
    return Landing(
        height,
        speeds[0],
        speeds[places[:, 2] < TOUCHING].max(initial=flight.world.touchdown_speed),
        max((places - high).max(), (low - places)[:, :2].max()),
        np.hypot(*(places - places[0])[:, :2].T).max(),
        is_named and not (flight.world.crashed or flight.world.is_powered),
        story,
    )


def shares(landings: Sequence[Landing]) -> str:
    """Soft landings inside the fence, all soft ones, and the flights."""
    soft = [each for each in landings if each.is_soft]
    return f"{sum(each.outside < 0 for each in soft)} / {len(soft)} / {len(landings)}"


def main() -> None:
    parser = sample_parser(__doc__, 500, "flights")
    add = parser.add_argument
    add("--heights", type=float, nargs=2, default=(3, 5), help="m (default %(default)s)")
    add("--spare", type=float, default=6.0, help="m that the fence has beyond the lap's needs")
    add("--config", default="paper", help="a vehicle's name or file")
    args = parser.parse_args()
    task = partial(landing, load_config(args.config), args.heights, args.spare)
    landings = []
    for _, found in answers(task, seeds(args), args.jobs):
        landings.append(found)
        if not (found.is_soft and found.outside < 0):
            print(*(f"{x:.1f}" for x in found[:5]), found.story, file=sys.stderr)

    print(f"Soft and inside the fence / soft / flights: {shares(landings)}")
    for spare in range(math.ceil(args.spare)):
        count = sum(x.is_soft and x.outside < spare - args.spare for x in landings)
        print(f"Soft, and within {spare} m of the least fence that allows the lap: {count}")
    print()
    bands = list(itertools.pairwise(SPEEDS))
    columns = [[x for x in landings if a <= min(x.speed, SPEEDS[-1] - 0.1) < b] for a, b in bands]
    print("| Height | " + " | ".join(f"{a} to {b} m/s" for a, b in bands) + " |")
    print("|---" * (1 + len(bands)) + "|")
    for low, high in itertools.pairwise(HEIGHTS):
        cells = [shares([x for x in column if low <= x.height < high]) for column in columns]
        print(f"| {low} to {high} m | " + " | ".join(cells) + " |")
    ways = [max((x.travel for x in column if x.is_soft), default=math.nan) for column in columns]
    print("| Longest way to a soft landing | " + " | ".join(f"{m:.1f} m" for m in ways) + " |")


if __name__ == "__main__":
    main()
