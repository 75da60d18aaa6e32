"""The flight of a seed: its trajectory, fence, weather and faults."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agile_control.commander.fence import room_needed
from agile_control.commander.route import planned_flat
from agile_control.config import Config
from agile_control.core.model import GRAVITY
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.transitions import at_rest, join
from agile_control.sim.faults import Fault, parse_fault
from agile_control.sim.flight import start_position
from agile_control.study.campaign.kinds import KINDS, TRACKING_TIME, draw_faults

SPARE_ROOM = 1.0  # m between the fence and the room that the flight needs
HOVER_ERROR = 0.01  # m


@dataclass(frozen=True)
class Sortie:
    """One flight, in the words of `agile-control sim`."""

    seed: int
    trajectory: str
    faults: tuple[str, ...]
    settings: dict[str, object]
    kind: str = "glitches"

    def command(self) -> str:
        """The command that flies it again, given the campaign's own configuration options."""
        words = [f"agile-control sim {self.trajectory} --duration {TRACKING_TIME:g}"]
        words += [f"--seed {self.seed}", *(f"--fault {fault}" for fault in self.faults)]
        words += [f"--set {shlex.quote(f'{key}={value}')}" for key, value in self.settings.items()]
        return " ".join(words)


def draw(
    config: Config,
    seed: int,
    controllers: Sequence[str] = ("nmpc", "dfbc"),
    kinds: Sequence[str] = ("glitches",),
) -> Sortie:
    """The sortie of a seed: an ellipse scaled to the vehicle, a tight fence, and faults."""
    random = np.random.default_rng([seed, 5])
    thrust = Agility(config.vehicle).thrust
    if random.random() < 0.7:
        plane, most = "horizontal", math.sqrt(thrust**2 - GRAVITY**2)
    else:
        plane, most = "vertical", thrust - GRAVITY
    acceleration = random.uniform(0.2, 0.7) * most
    speed = math.sqrt(acceleration * random.uniform(2, 8))
    spec = f"ellipse:plane={plane},v={speed:.1f},a={acceleration:.1f},n={random.integers(1, 3)}"
    shares = np.array([KINDS[name].share for name in kinds])
    kind = str(random.choice(kinds, p=shares / shares.sum()))
    faults = draw_faults(KINDS[kind], config.vehicle.mass * GRAVITY, random)
    trajectory = load_trajectory(spec, config, duration=TRACKING_TIME)
    low, high = _fence(trajectory, config, [parse_fault(text) for text in faults])
    settings: dict[str, object] = {
        "controller": str(random.choice(controllers)),
        "safety.fence_min": low,
        "safety.fence_max": high,
        "plant.mass": float(f"{config.vehicle.mass * random.uniform(0.95, 1.05):.4g}"),
        "simulation.gust": round(random.uniform(0, 1), 2),
    }
    if config.simulation.world == "lab":
        settings |= {"simulation.world": "lab", "simulation.lab.build": seed}
    return Sortie(seed, spec, faults, settings, kind)


def _fence(
    trajectory: Trajectory, config: Config, faults: Sequence[Fault]
) -> tuple[list[float], list[float]]:
    plan = Planner(config).plan(trajectory)
    table = sum(fault.value for fault in faults if fault.name == "table")
    hover = np.array([*start_position(trajectory, faults), table + config.safety.takeoff_height])
    # A millimetre's difference in the hover point can decide between two shapes of lead-in.
    starts = hover + HOVER_ERROR * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    lead_ins = [join(at_rest(start), planned_flat(plan, 0.0), config) for start in starts]
    rooms = [room_needed(path, config) for path in (*lead_ins, trajectory)]
    corners = np.vstack([*rooms, room_needed(plan, config)])
    low, high = corners.min(axis=0) - SPARE_ROOM, corners.max(axis=0) + SPARE_ROOM
    return [*low[:2].round(1).tolist(), 0.0], high.round(1).tolist()
