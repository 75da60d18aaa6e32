"""Guards: each watches one thing, and says what the vehicle must do about it."""

from agile_control.commander.fence import Fence
from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.commander.guards.battery import Battery, LowBattery
from agile_control.commander.guards.contact import Impact
from agile_control.commander.guards.sensors import FailedImu
from agile_control.commander.guards.tracking import Geofence, TrackingError
from agile_control.config import Config

__all__ = ["Alarm", "Battery", "Guard", "Situation", "flight_guards"]


def flight_guards(config: Config, battery: Battery, fence: Fence | None) -> list[Guard]:
    """The guards of one flight. Of two that call for the same response, the first gives its reason.

    `safety.guards` switches off all but the IMU's and the fence's.
    """
    guards: list[Guard] = [FailedImu(config)]
    if config.safety.guards:
        guards += [Impact(config), LowBattery(config, battery), TrackingError(config)]
    return guards if fence is None else [*guards, Geofence(config, fence)]
