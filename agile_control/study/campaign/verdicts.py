"""Fly a sortie with and without its protection, watching the truth, and say what went wrong."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import numpy as np

from agile_control.config import Config
from agile_control.control.loading import is_users
from agile_control.control.plan import ROW, Plan
from agile_control.core.messages import Array
from agile_control.core.messages.status import Status
from agile_control.logs import Recorder
from agile_control.planning.planner import Planner
from agile_control.reference import load_trajectory
from agile_control.sim.faults import Fault, parse_fault
from agile_control.sim.flight import Ending, fly
from agile_control.sim.lockstep import Lockstep
from agile_control.sim.world import World
from agile_control.study.campaign.excuses import is_beyond_saving, spoils_the_brake
from agile_control.study.campaign.sorties import Sortie

HARD_LANDING = 1.5  # m/s
FLYAWAY = 3.0  # m beyond the fence, under power
TURNED_OVER = 30.0  # deg of tilt beyond a right angle, and beyond the steepest that was planned
IN_THE_AIR = 0.3  # m, from which a cut is a fall
LIFT_OFF = 0.5  # m, within which a vehicle that was built wrongly may fall over
LONGEST_IN_A_NET = 3.0  # s under power
LONGEST_WAY_DOWN = 30.0  # s of a flight, beyond the trajectory's own time
LONGEST_REFUSAL = 3.0  # s; a healthy vehicle arms within one
ENDLESS_LAP = 3.0  # s that are flown of a trajectory that is given as text
NO_MARGINS = ("battery", "geofence")  # their levels follow from the sortie, not from a fault


class Damage(IntEnum):
    """How a flight ended. One ends worse than its twin if it is further down this list."""

    INTACT = 0
    ROUGH = 1  # it landed hard, left the fence, turned over, or never stopped its rotors
    CRASHED = 2
    FLOWN_AWAY = 3


@dataclass
class Verdict:
    """What came of a flight. The outcome `error` means that the code failed."""

    sortie: Sortie
    outcome: str = ""
    reason: str = ""
    touchdown_speed: float = 0.0  # m/s
    fence_breach: float = 0.0  # m beyond the fence at the worst, under power
    tilt: float = 0.0  # deg, at the most
    planned_tilt: float = 0.0
    bad_commands: int = 0  # not finite, or outside the rotors' range
    cut_in_the_air: bool = False
    left_running: bool = False  # after a crash, in a net, or at the end
    guard_levels: dict[str, float] = field(default_factory=dict)  # the worst; 1 trips
    beyond_saving: bool = False  # by the rules of `excuses`, or in the lift-off of a wrong set-up
    brake_spoiled: bool = False
    twin: "Verdict | None" = None  # without protection; None where it was not flown

    @property
    def damage(self) -> Damage:
        """From the truth alone."""
        if self.fence_breach > FLYAWAY:
            return Damage.FLOWN_AWAY
        if self.outcome in ("crashed", "error"):
            return Damage.CRASHED
        is_upset = (
            self.touchdown_speed > HARD_LANDING
            or self.tilt > max(self.planned_tilt, 90) + TURNED_OVER
        )
        is_loose = self.fence_breach > 0 or self.left_running
        return Damage.ROUGH if is_upset or is_loose else Damage.INTACT

    @property
    def failures(self) -> list[str]:
        """What went wrong. A rule excuses nothing in a flight whose twin ended better."""
        kind, crashed = self.sortie.kind, self.outcome == "crashed"
        harmed = self.twin is not None and self.damage > self.twin.damage
        must_survive = harmed or not self.beyond_saving
        must_stay = must_survive and (harmed or not self.brake_spoiled)
        found = {
            "error": self.outcome == "error",
            "harmed": harmed,
            "flyaway": self.fence_breach > FLYAWAY,
            "bad command": self.bad_commands > 0,
            "rotors left running": self.left_running,
            "false alarm": kind == "healthy" and self.outcome in ("failsafe", "refused"),
            "not flown": kind not in ("healthy", "set-up") and self.outcome == "refused",
            "controller relieved": self.outcome == "relieved" and not self._may_be_relieved,
            "fence breach": must_stay and self.fence_breach > 0,
            "crash": must_survive and crashed,
            "hard landing": must_survive and not crashed and self.touchdown_speed > HARD_LANDING,
            "cut in the air": must_survive and self.cut_in_the_air,
        }
        return [name for name, happened in found.items() if happened]

    @property
    def _may_be_relieved(self) -> bool:
        """Any fault may be too much for the NMPC's solver, but none excuses a class that raises."""
        is_ours = not is_users(self.sortie.settings.get("controller", "nmpc"))
        is_provoked = any(fault.startswith("solver-") for fault in self.sortie.faults)
        return self.sortie.kind != "healthy" and (is_ours or is_provoked)


def judge(
    config: Config,
    sortie: Sortie,
    paired: bool = False,
    folder: Path | None = None,
    all_twins: bool = False,
) -> Verdict:
    """Fly from the ground and back; if `paired`, the twin too. Both are recorded in `folder`.

    An intact flight cannot have been harmed, so its twin is flown only with `all_twins`.
    """
    config, lap = config.updated(sortie.settings), sortie.trajectory
    if isinstance(lap, str):
        lap = load_trajectory(lap, config, duration=ENDLESS_LAP)
    plan = Planner(config).plan(lap)
    verdict = _flown(config, sortie, plan, folder and folder / "protected")
    if paired and (verdict.damage or all_twins):
        bare = config.updated({"safety.protection": False})
        verdict.twin = _flown(bare, sortie, plan, folder and folder / "unprotected")
    return verdict


def _flown(config: Config, sortie: Sortie, plan: Plan, folder: Path | None) -> Verdict:
    faults, verdict = [parse_fault(text) for text in sortie.faults], Verdict(sortie)
    watch = _Watch(config, verdict, plan.duration)
    with Recorder(folder, config) if folder else nullcontext() as recorder:
        flight = fly(
            config,
            plan.trajectory,
            seed=sortie.seed,
            faults=faults,
            plan=plan,
            recorder=recorder,
            watch=watch.tick,
            on_status=watch.read,
            until=watch.ending,
            settle=0.0,
        )
    verdict.outcome, verdict.reason = flight.outcome, flight.reason
    verdict.planned_tilt = _tilt(plan.table[:, ROW.attitude])
    verdict.touchdown_speed = flight.world.touchdown_speed
    # Before the stack arms, a safety pilot may have armed the board, which then idles.
    is_ours = watch.has_armed and flight.outcome != "unlinked"
    verdict.left_running = is_ours and flight.world.is_powered
    peaks = flight.pilot.controller.watch.peaks()
    verdict.guard_levels = {name: level for name, level in peaks.items() if name not in NO_MARGINS}
    verdict.beyond_saving |= sortie.kind == "set-up" and watch.highest < LIFT_OFF
    return verdict


def _tilt(attitudes: Array) -> float:
    """The greatest [deg]."""
    leaning = np.hypot(attitudes[..., 1], attitudes[..., 2]).max()
    return math.degrees(2 * math.asin(min(leaning, 1.0)))


class _Watch:
    """Writes the truth into a verdict, and ends a flight once more of it could change nothing."""

    def __init__(self, config: Config, verdict: Verdict, duration: float) -> None:
        self.highest = 0.0  # m
        self._config, self._verdict, self._longest = config, verdict, duration + LONGEST_WAY_DOWN
        self._judged: set[Fault] = set()
        self._ticks, self._was_flown, self.has_armed, self._refusal = 0, False, False, ""
        self._low = config.safety.fence_min or (-math.inf,) * 3
        self._high = config.safety.fence_max or (math.inf,) * 3
        self._speeds = config.vehicle.speed_min, config.vehicle.speed_max

    def tick(self, lockstep: Lockstep) -> None:
        command, verdict = lockstep.pilot.rotor_command, self._verdict
        slowest, fastest = self._speeds if command.armed else (0.0, 0.0)
        for speed in command.speeds.tolist():
            verdict.bad_commands += not slowest <= speed <= fastest
        self._ticks += 1
        if self._ticks % 10 == 0:  # a breach or a tilt hardly changes so near to its peak
            self._look(lockstep.world, command.armed or lockstep.world.is_powered)

    def read(self, status: Status) -> None:
        self.has_armed |= status.armed
        self._refusal = "" if self.has_armed or status.can_arm else status.warning

    def ending(self, world: World) -> Ending | None:
        config, seconds = self._config, self._ticks / self._config.sample_rate
        lasted = {fault.name: world.stamp - since for fault, since in world.began.items()}
        if self._verdict.fence_breach > FLYAWAY:
            return "crashed" if world.crashed else "failsafe", "it has flown away"
        if seconds > LONGEST_REFUSAL and self._refusal:
            return "refused", f"arming was refused: {self._refusal}"
        if world.crashed:  # the protection is then given its time to stop the rotors
            return None if config.safety.protection else ("crashed", world.crashed)
        if self._verdict.beyond_saving and lasted.get("link-loss", 0) > config.link.watchdog:
            return "unlinked", "the board or the safety pilot has the vehicle"
        if seconds > self._longest or (
            lasted.get("net", 0) > LONGEST_IN_A_NET and world.is_powered
        ):
            return "failsafe", "it has not come down"
        return None

    def _look(self, world: World, is_flown: bool) -> None:
        verdict, height = self._verdict, world.plant.height.item()
        for fault in world.began.keys() - self._judged:
            self._judged.add(fault)
            verdict.beyond_saving |= is_beyond_saving(fault, self._config, height)
            verdict.brake_spoiled |= spoils_the_brake(fault, self._config)
        if world.is_powered:
            (x, y, z), low, high = world.plant.position.tolist(), self._low, self._high
            beyond = low[0] - x, low[1] - y, x - high[0], y - high[1], z - high[2]
            verdict.fence_breach = max(verdict.fence_breach, *beyond)
            verdict.tilt = max(verdict.tilt, _tilt(world.plant.attitude))
        verdict.cut_in_the_air |= self._was_flown and not is_flown and height > IN_THE_AIR
        self.highest, self._was_flown = max(self.highest, height), is_flown
