"""Fly a sortie, watching the truth, and say what went wrong."""

import math
from dataclasses import dataclass, field

from agile_control.config import Config
from agile_control.control.loading import is_users
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep
from agile_control.study.campaign.kinds import KINDS, TRACKING_TIME
from agile_control.study.campaign.sorties import Sortie

HARD_LANDING = 1.5  # m/s
FLYAWAY = 3.0  # m beyond the fence, under power
IN_THE_AIR = 0.3  # m, from which a cut is a fall
LONGEST_IN_A_NET = 3.0  # s under power
NO_MARGINS = ("battery", "geofence")  # their levels follow from the sortie, not from a fault


@dataclass(frozen=True)
class Verdict:
    """What came of a sortie. The outcome `error` means that the code failed."""

    sortie: Sortie
    outcome: str
    reason: str
    touchdown_speed: float = 0.0  # m/s
    fence_breach: float = 0.0  # m beyond the fence at the worst, under power
    bad_commands: int = 0  # not finite, or outside the rotors' range
    cut_in_the_air: bool = False
    left_running: bool = False  # after a crash, in a net, or at the end
    guard_levels: dict[str, float] = field(default_factory=dict)  # the worst; 1 trips
    gentle_gains: bool = False  # the loop was found to oscillate
    is_users: bool = False  # the controller is a user's class

    @property
    def failures(self) -> list[str]:
        """What went wrong, of what its kind of flight must not do."""
        kind, crashed = KINDS[self.sortie.kind], self.outcome == "crashed"
        found = {
            "error": self.outcome == "error",
            "flyaway": self.fence_breach > FLYAWAY,
            "fence breach": self.fence_breach > 0,
            "bad command": self.bad_commands > 0,
            "rotors left running": self.left_running,
            "false alarm": kind.must_complete and (self.outcome == "failsafe" or self.gentle_gains),
            "controller relieved": self.outcome == "relieved" and not self._may_be_relieved,
        }
        if kind.must_survive:
            found |= {
                "crash": crashed,
                "hard landing": not crashed and self.touchdown_speed > HARD_LANDING,
                "cut in the air": self.cut_in_the_air,
                "not flown": self.outcome == "refused",
            }
        return [name for name, happened in found.items() if happened]

    @property
    def _may_be_relieved(self) -> bool:
        """Any fault may be too much for the NMPC's solver, but none excuses a class that raises."""
        if KINDS[self.sortie.kind].must_complete:
            return False
        is_provoked = any(fault.startswith("solver-") for fault in self.sortie.faults)
        return is_provoked or self.gentle_gains or not self.is_users


def judge(config: Config, sortie: Sortie) -> Verdict:
    """Fly from the ground and back."""
    config = config.updated(sortie.settings)
    trajectory = load_trajectory(sortie.trajectory, config, duration=TRACKING_TIME)
    faults, watch = [parse_fault(text) for text in sortie.faults], _Watch(config)
    flight = fly(config, trajectory, seed=sortie.seed, faults=faults, watch=watch)
    oscillation = next((e.reason for e in flight.pilot.events if "oscillates" in e.reason), "")
    peaks = flight.pilot.controller.watch.peaks()
    return Verdict(
        sortie,
        flight.outcome,
        flight.reason or oscillation,
        flight.world.touchdown_speed,
        watch.breach,
        watch.bad_commands,
        watch.cut_in_the_air,
        flight.world.is_powered or watch.seconds_in_a_net > LONGEST_IN_A_NET,
        {name: level for name, level in peaks.items() if name not in NO_MARGINS},
        bool(oscillation),
        is_users(config.controller),
    )


class _Watch:
    def __init__(self, config: Config) -> None:
        self.breach, self.bad_commands, self.seconds_in_a_net = 0.0, 0, 0.0
        self.cut_in_the_air = self._was_flown = False
        self._period = 1 / config.sample_rate
        self._low = config.safety.fence_min or (-math.inf,) * 3
        self._high = config.safety.fence_max or (math.inf,) * 3
        self._slowest, self._fastest = config.vehicle.speed_min, config.vehicle.speed_max

    def __call__(self, lockstep: Lockstep) -> None:
        world, command = lockstep.world, lockstep.pilot.rotor_command
        slowest, fastest = (self._slowest, self._fastest) if command.armed else (0.0, 0.0)
        self.bad_commands += not all(slowest <= s <= fastest for s in command.speeds.tolist())
        if world.is_powered:
            x, y, z = world.plant.position.tolist()
            low, high = self._low, self._high
            self.breach = max(
                self.breach, low[0] - x, low[1] - y, x - high[0], y - high[1], z - high[2]
            )
            self.seconds_in_a_net += self._period * ("net" in world.faults_in_force)
        is_flown = command.armed or world.is_powered  # by the stack, or else by the safety pilot
        if self._was_flown and not is_flown and world.plant.height[0] > IN_THE_AIR:
            self.cut_in_the_air = True
        self._was_flown = is_flown
