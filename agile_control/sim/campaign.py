"""Whole flights with random combinations of the faults that the vehicle must survive."""

import math
from dataclasses import dataclass

import numpy as np

from agile_control.commander.fence import room_needed
from agile_control.commander.route import planned_flat
from agile_control.config import Config
from agile_control.model import GRAVITY
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory, load_trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.transitions import at_rest, join
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly, start_position
from agile_control.sim.lockstep import Lockstep

TRACKING_TIME = 3.0  # s
MOST_FAULTS = 4
SPARE_ROOM = 1.0  # m between the fence and the room that the flight needs
HOVER_ERROR = 0.01  # m
HARD_LANDING = 1.5  # m/s

# The range of each fault's length [s]; None leaves the fault's own.
SURVIVABLE: dict[str, tuple[float, float] | None] = {
    "mocap-dropout": (0.05, 1.5),
    "mocap-zero": (0.01, 0.3),
    "mocap-nan": (0.01, 0.3),
    "mocap-flip": (0.005, 0.05),
    "mocap-jump": (0.01, 0.3),
    "mocap-freeze": (0.02, 0.3),
    "mocap-burst": None,
    "mocap-repeat": None,
    "mocap-reorder": None,
    "mocap-sign": None,
    "mocap-unstamped": None,
    "mocap-clock": None,
    "imu-nan": (0.002, 0.03),
    "imu-clip": (0.02, 0.3),
    "gyro-clip": (0.02, 0.1),
    "imu-repeat": (0.002, 0.03),
    "imu-wrap": None,
    "rotor-dropout": (0.1, 5.0),
    "link-noise": None,
    "link-wrap": None,
    "solver-nan": (0.01, 2.0),
    "solver-overrun": None,
    "battery-low": None,
    "force": (0.2, 2.0),
}


@dataclass(frozen=True)
class Sortie:
    """One flight, in the words of `agile-control sim`."""

    seed: int
    trajectory: str
    faults: tuple[str, ...]
    settings: dict[str, object]

    def command(self) -> str:
        """The command that flies it again, given the campaign's own configuration options."""
        words = [f"agile-control sim {self.trajectory} --duration {TRACKING_TIME:g}"]
        words += [f"--seed {self.seed}", *(f"--fault {fault}" for fault in self.faults)]
        words += [f"--set '{key}={value}'" for key, value in self.settings.items()]
        return " ".join(words)


@dataclass(frozen=True)
class Verdict:
    """What came of a sortie."""

    sortie: Sortie
    outcome: str
    reason: str
    touchdown_speed: float  # m/s
    fence_breach: float  # m beyond the fence at the worst
    bad_commands: int  # not finite, or outside the rotors' range

    @property
    def failures(self) -> list[str]:
        """What went wrong; a failsafe that ends in a soft landing is not a failure."""
        found = {
            "crash": self.outcome == "crashed",
            "hard landing": self.outcome != "crashed" and self.touchdown_speed > HARD_LANDING,
            "fence breach": self.fence_breach > 0,
            "bad command": self.bad_commands > 0,
            "not flown": self.outcome == "refused",
        }
        return [name for name, happened in found.items() if happened]


def draw(config: Config, seed: int, controllers: tuple[str, ...] = ("nmpc", "dfbc")) -> Sortie:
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
    names = random.choice(list(SURVIVABLE), random.integers(1, MOST_FAULTS + 1), replace=False)
    low, high = _fence(load_trajectory(spec, config, duration=TRACKING_TIME), config)
    settings = {
        "controller": str(random.choice(controllers)),
        "safety.fence_min": low,
        "safety.fence_max": high,
        "plant.mass": float(f"{config.vehicle.mass * random.uniform(0.95, 1.05):.4g}"),
        "simulation.gust": round(random.uniform(0, 1), 2),
    }
    faults = tuple(_fault(str(name), config, random) for name in names)
    return Sortie(seed, spec, faults, settings)


def judge(config: Config, sortie: Sortie) -> Verdict:
    """Fly a sortie from the ground and back, watching the true position and every command."""
    config = config.updated(sortie.settings)
    watch = _Watch(config)
    flight = fly(
        config,
        load_trajectory(sortie.trajectory, config, duration=TRACKING_TIME),
        seed=sortie.seed,
        faults=[parse_fault(text) for text in sortie.faults],
        watch=watch,
    )
    speed = flight.world.touchdown_speed
    return Verdict(sortie, flight.outcome, flight.reason, speed, watch.breach, watch.bad_commands)


def fly_seed(config: Config, controllers: tuple[str, ...], seed: int) -> Verdict:
    """Draw a sortie and fly it."""
    return judge(config, draw(config, seed, controllers))


def _fence(trajectory: Trajectory, config: Config) -> tuple[list[float], list[float]]:
    plan = Planner(config).plan(trajectory)
    hover = np.array([*start_position(trajectory), config.safety.takeoff_height])
    # A millimetre's difference in the hover point can decide between two shapes of lead-in.
    starts = hover + HOVER_ERROR * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    lead_ins = [join(at_rest(start), planned_flat(plan, 0.0), config) for start in starts]
    rooms = [room_needed(path, config) for path in (*lead_ins, trajectory)]
    corners = np.vstack([*rooms, room_needed(plan, config)])
    low, high = corners.min(axis=0) - SPARE_ROOM, corners.max(axis=0) + SPARE_ROOM
    return [*low[:2].round(1).tolist(), 0.0], high.round(1).tolist()


def _fault(name: str, config: Config, random: np.random.Generator) -> str:
    text = f"{name}@{random.uniform(0, TRACKING_TIME):.3f}"
    if lengths := SURVIVABLE[name]:
        text += f"+{random.uniform(*lengths):.3f}"
    if name == "mocap-dropout" and random.random() < 0.25:
        return text.partition("+")[0] + "+1000"
    if name == "force":
        return f"{text}:{random.uniform(-0.3, 0.3) * config.vehicle.mass * GRAVITY:.3g}"
    return f"{text}:{random.integers(1, 5)}" if name == "rotor-dropout" else text


class _Watch:
    def __init__(self, config: Config) -> None:
        self.breach, self.bad_commands = 0.0, 0
        self._low = config.safety.fence_min or (-math.inf,) * 3
        self._high = config.safety.fence_max or (math.inf,) * 3
        self._slowest, self._fastest = config.vehicle.speed_min, config.vehicle.speed_max

    def __call__(self, lockstep: Lockstep) -> None:
        x, y, z = lockstep.world.plant.position.tolist()
        low, high = self._low, self._high
        self.breach = max(
            self.breach, low[0] - x, low[1] - y, x - high[0], y - high[1], z - high[2]
        )
        command = lockstep.pilot.rotor_command
        slowest, fastest = (self._slowest, self._fastest) if command.armed else (0.0, 0.0)
        self.bad_commands += not all(slowest <= s <= fastest for s in command.speeds.tolist())
