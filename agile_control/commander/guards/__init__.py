"""Guards: each watches one thing, and says what the vehicle must do about it."""

from agile_control.commander.fence import Fence
from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.commander.guards.battery import Battery, LowBattery
from agile_control.commander.guards.contact import Grounded, Held, Impact, Overturned
from agile_control.commander.guards.evidence import EvidenceFilter
from agile_control.commander.guards.response import Oscillation, Spin, TakeOffResponse, Unsteerable
from agile_control.commander.guards.rotors import RotorAtLimit, RotorsAtIdle
from agile_control.commander.guards.sensors import Contradiction, FailedImu, LostPoses
from agile_control.commander.guards.tracking import Geofence, Runaway, TrackingError
from agile_control.config import Config

__all__ = ["Alarm", "Battery", "Guard", "Situation", "EvidenceFilter", "flight_guards"]


def flight_guards(config: Config, battery: Battery, fence: Fence | None) -> list[Guard]:
    """The guards of one flight. Of two that call for the same response, the first gives its reason.

    `safety.guards` switches off all but the sensors' and the fence's.
    """
    if not config.safety.protection:
        return []
    guards: list[Guard] = [Contradiction(config), LostPoses(config), FailedImu(config)]
    if config.safety.guards:
        # A board that takes body rates commands the rotors itself.
        rotors = (Unsteerable,) if config.link.takes_rates else (RotorsAtIdle,)
        motion = TakeOffResponse, Oscillation, Spin, Overturned, Impact, Grounded, Held
        guards += [kind(config) for kind in (*rotors, *motion, RotorAtLimit)]
        guards += [LowBattery(config, battery), TrackingError(config)]
    if fence is not None:
        guards.append(Geofence(config, fence))
    return [*guards, Runaway(config, fence)] if fence or config.safety.guards else guards
