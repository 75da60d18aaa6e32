"""What every guard is: a level that must stay under 1, and an alarm for when it does not."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agile_control.commander.guards.evidence import Evidence, EvidenceFilter
from agile_control.config import Config
from agile_control.core.messages import State
from agile_control.core.messages.status import Mode, Response

OFF_PLAN = 0.6  # m; no healthy vehicle at rest is so far from its plan
SPINNING = 5.0  # rad/s of `Evidence.spin`


class Alarm(NamedTuple):
    """A fault and the response that it calls for. `CARRY_ON` is a warning."""

    response: Response
    reason: str
    gives_way: bool = False  # it lands without a brake, and stops pulling against what holds it
    if_supported: bool = False  # it probes, and stops the rotors only if something carries it


@dataclass(slots=True)
class Situation:
    """What the guards are shown at one check. Vectors are plain lists, which are quicker."""

    state: State
    evidence: Evidence
    filter: EvidenceFilter  # for what it knows of each rotor and axis
    dt: float  # s since the last check
    flown_for: float  # s since the take-off began; 0 before, infinite after a start in the air
    mode: Mode
    response: Response  # the failsafe being flown
    is_landing: bool
    has_lifted_off: bool
    is_blind: bool  # the state rests on the IMU alone
    may_be_touching: bool  # the ground, on purpose
    position: Sequence[float]  # m
    velocity: Sequence[float]  # m/s
    speed: float  # m/s
    height: float  # m above where it took off; NaN after a start in the air
    planned: Sequence[float]  # the flat output that the controller follows
    planned_jerk: Sequence[float]  # m/s^3, before any repair
    error: float  # m from the planned position
    lost_rotor: int = 0  # its number, while the vehicle spins down on the other three


class Guard:
    """Trips once its `level` has stayed above 1 for longer than `patience`.

    `peak` is the highest level that has lasted that long, so 1 - `peak` is the margin left.
    """

    name: str
    patience = 0.0  # s
    needs_poses = True  # so it rests during a blind descent
    needs_all_rotors = False  # so it rests on three
    watches_probes = False  # whether it also looks while the rotors idle to probe for the ground

    def __init__(self, config: Config) -> None:
        self.peak = 0.0
        self._config = config
        self.exceeded_for = 0.0  # s
        self._above_peak: deque[float] = deque()  # the latest levels in a row

    def level(self, now: Situation) -> float:
        """How near the fault is: 0 for no sign of it, and 1 at the threshold."""
        raise NotImplementedError

    def alarm(self, now: Situation) -> Alarm:
        """What to do, once it has tripped."""
        raise NotImplementedError

    def check(self, now: Situation) -> Alarm | None:
        """The alarm, for as long as it is tripped."""
        level, run = self.level(now), self._above_peak
        if level > self.peak:
            run.append(level)
            if len(run) * now.dt > self.patience:
                self.peak = max(self.peak, min(run))
                run.popleft()
        elif run:
            run.clear()
        if not level > 1:
            self.exceeded_for = 0.0
            return None
        self.exceeded_for += now.dt
        return self.alarm(now) if self.exceeded_for > self.patience else None


def below(value: float, limit: float) -> float:
    """The level of a condition that holds while a magnitude is under `limit`."""
    return limit / max(value, 1e-9)
