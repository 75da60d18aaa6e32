"""The flight of a seed: its vehicle, board, lap, fence, weather and faults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from agile_control.commander.fence import room_needed
from agile_control.config import Config
from agile_control.core.model import GRAVITY
from agile_control.reference import Trajectory
from agile_control.reference.limits import demand_of
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.transitions import at_rest, join
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import start_position
from agile_control.study.campaign.kinds import KINDS
from agile_control.study.campaign.vehicles import random_board, random_vehicle

SPARE_ROOM = 1.0  # m between the fence and the room that the flight needs
LAP_TIME, LAP_SHARE = (3.0, 5.0), (0.2, 0.8)  # s, and of the vehicle's limits
LARGEST_RADIUS = 10.0  # m


@dataclass(frozen=True)
class Sortie:
    """One flight. A trajectory's text and the faults are as `agile-control sim` takes them."""

    seed: int
    trajectory: Trajectory | str
    faults: tuple[str, ...]
    settings: dict[str, Any]
    kind: str = "glitches"


def draw(
    config: Config,
    seed: int,
    controllers: Sequence[str] = ("nmpc", "dfbc"),
    kinds: Sequence[str] = tuple(KINDS),
    own_vehicle: bool = False,
) -> Sortie:
    """The sortie of a seed. With `own_vehicle`, the vehicle and board are the configuration's."""
    random = np.random.default_rng([seed, 5])
    settings = {} if own_vehicle else random_vehicle(random) | random_board(random)
    config = config.updated(settings)
    lap = random_lap(random, config, random.uniform(*LAP_TIME), random.uniform(*LAP_SHARE))
    shares = np.array([KINDS[name].share for name in kinds])
    kind = str(random.choice(kinds, p=shares / shares.sum()))
    faults = KINDS[kind].draw(config.vehicle.mass * GRAVITY, lap.duration, random)
    settings |= _fence(lap, config, faults) | {
        "controller": str(random.choice(controllers)),
        "plant.mass": config.vehicle.mass * random.uniform(0.95, 1.05),
        "simulation.gust": random.uniform(0, 1),
        "simulation.lab.build": seed,
    }
    return Sortie(seed, lap, faults, settings, kind)


def random_lap(
    random: np.random.Generator, config: Config, duration: float, share: float
) -> Trajectory:
    """Once round a tilted ellipse, as large as takes `share` of the vehicle's limits.

    It starts and ends at rest where the take-off ends, so that no time goes on a lead-in.
    """
    times = np.linspace(0, duration, 17)
    pace = (1 - np.linspace(-1, 1, 16 * 20 + 1) ** 4) ** 3
    angle = math.tau * np.cumsum(pace)[::20] / pace.sum()
    slope, bearing = math.pi / 2 * random.random() ** 2, np.exp(1j * random.uniform(0, math.tau))
    out, across = 1 - np.cos(angle), random.uniform(-1, 1) * np.sin(angle)
    level = (math.cos(slope) * out + 1j * across) * bearing
    points = np.c_[level.real, level.imag, math.sin(slope) * out, random.uniform(-0.4, 0.4) * out]
    still = [(order, np.zeros(4)) for order in (1, 2, 3)]
    spline = make_interp_spline(times, points, k=7, bc_type=(still, still))
    knots = np.stack([spline(times, order) for order in range(4)], axis=1)
    heading, start = Piecewise.hermite(times, knots[..., 3:]), [0, 0, config.safety.takeoff_height]
    radius = step = LARGEST_RADIUS / 2
    for _ in range(9):
        path = Piecewise.hermite(times, radius * knots[..., :3]).plus(start)
        lap, step = Trajectory(path, heading, "a lap of the campaign"), step / 2
        radius += step if demand_of(lap, lap.times(0.05), config).usage.max() < share else -step
    return lap


def _fence(lap: Trajectory, config: Config, texts: Sequence[str]) -> dict[str, list[float]]:
    faults = [parse_fault(text) for text in texts]
    table = sum(fault.value for fault in faults if fault.name == "table")
    hover = at_rest([*start_position(lap, faults), table + config.safety.takeoff_height])
    lead_in = join(hover, lap.sample(0.0)[0], config)
    corners = np.vstack([*room_needed(lead_in, config), *room_needed(lap, config)])
    low, high = corners.min(axis=0) - SPARE_ROOM, corners.max(axis=0) + SPARE_ROOM
    return {"safety.fence_min": [*low[:2].tolist(), 0.0], "safety.fence_max": high.tolist()}
