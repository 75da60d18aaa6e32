"""Guards on the rotors: their speeds at idle, and one that stays at its limit."""

import math
import statistics
from collections import deque

from agile_control.commander.guards.base import Alarm, Guard, Situation, below
from agile_control.commander.guards.evidence import RECOVERY
from agile_control.config import Config
from agile_control.core.messages.status import Mode, Response

_IDLE_TOLERANCE = 1.7  # as a factor either way; poles taken for pole pairs give 2
_STARTING_TIME = 1.5  # s that a motor is given to start, unless the take-off is due sooner
_READINGS = 5  # whose median is judged, so that a wild one does not count
_AT_LIMIT = 0.88  # of `thrust_max`
BUSY_PLAN = 0.75  # likewise; a plan that asks for more explains a rotor at its limit


class RotorsAtIdle(Guard):
    """Keeps a vehicle on the ground whose rotors do not idle as commanded."""

    name = "rotors at idle"

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._readings: deque[list[float]] = deque(maxlen=_READINGS)
        self._shares: dict[int, float] = {}  # of the commanded speed, by rotor number
        self._idled_for = 0.0

    def level(self, now: Situation) -> float:
        if not now.flown_for:
            self._idled_for += now.dt
            wanted = max(now.filter.modelled_speeds.item(0), 1e-9)
            self._readings.append((now.state.rotor_speeds / wanted).tolist())
        if not self._readings or not (now.flown_for or self._idled_for > _STARTING_TIME):
            return 0.0
        self._shares = {
            number: statistics.median(shares)
            for number, shares in enumerate(zip(*self._readings, strict=True), start=1)
            if math.isfinite(sum(shares))
        }
        if now.flown_for:
            self._readings.clear()
        return max(map(_idle_level, self._shares.values()), default=0.0)

    def alarm(self, now: Situation) -> Alarm:
        wrong = {number: share for number, share in self._shares.items() if _idle_level(share) > 1}
        number, share = next(iter(wrong.items()))
        if len(wrong) < 4:
            reason = (
                f"rotor {number} idles at {share:.0%} of its commanded speed: check its motor,"
                " its ESC and its wiring"
            )
        elif not any(wrong.values()):
            reason = (
                "no rotor turns at idle: check the battery and the ESCs, or give slow ones a longer"
                " safety.spin_up_time"
            )
        else:
            reason = (
                f"the rotors idle at {share:.2g} times their commanded speed: check the unit of the"
                " readings and the motors' pole count, or set vehicle.thrust_min to the ESCs' idle"
            )
        return Alarm(Response.LAND, reason)


def _idle_level(share: float) -> float:
    return abs(math.log(max(share, 1e-9))) / math.log(_IDLE_TOLERANCE)


class RotorAtLimit(Guard):
    """Warns of a rotor at full thrust that the plan does not explain, and lands a hover on it.

    A vehicle that cannot carry itself lands at once.
    """

    name = "rotor at its limit"
    patience = 1.0
    needs_poses = False
    needs_all_rotors = True

    def level(self, now: Situation) -> float:
        evidence = now.evidence
        unplanned = max(below(evidence.planned_load, BUSY_PLAN), below(evidence.reserve, 1))
        return min(evidence.load / _AT_LIMIT, unplanned)

    def alarm(self, now: Situation) -> Alarm:
        loads = now.filter.loads
        if loads.sum() > 3 * loads.max():
            reason = "the rotors stay at their limit: the vehicle is held, overloaded or too weak"
        else:
            reason = (
                f"rotor {loads.argmax() + 1} stays at its limit: check its motor and propeller, and"
                " the vehicle's balance"
            )
        is_lasting = self.exceeded_for > RECOVERY and now.mode == Mode.HOVER
        must_land = is_lasting or now.evidence.reserve < 1
        return Alarm(Response.LAND if must_land else Response.CARRY_ON, reason)
