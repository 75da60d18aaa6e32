"""Motors that take a throttle, and differ from what the speed loop was told of them."""

import math
from collections.abc import Iterable

import numpy as np

from agile_control.config.schema import Config
from agile_control.config.simulation import FULL_CELL
from agile_control.core.messages import Array

_BEND = 0.3  # share of full voltage that drives the current, which grows with speed squared
_RATED_SHARE = 0.95  # of a full pack's voltage, at which the motors have their rated speed
_STRENGTHS = (1.02, 1.08, 1.04, 1.06)  # full-throttle speed, over that of `thrust_max`


def unbent(value: float, bend: float) -> float:
    """The x from 0 to 1 for which `value` is x (1 - bend + bend x)."""
    return 2 * value / (1 - bend + math.sqrt((1 - bend) ** 2 + 4 * bend * value))


class ThrottleMotors:
    """Four unequal motors on a bent throttle curve. The plant adds their lag and their limits."""

    def __init__(self, config: Config) -> None:
        self._vehicle = config.plant_vehicle()
        self._full_speeds = [self._vehicle.speed_max * share for share in _STRENGTHS]
        self.rated_voltage = config.plant_battery().cells * FULL_CELL * _RATED_SHARE

    def steady_speeds(self, drives: Iterable[float]) -> Array:
        """The speeds [rad/s] at which these shares of the rated voltage would settle."""
        pairs = zip(drives, self._full_speeds, strict=True)
        return np.array([full_speed * unbent(drive, _BEND) for drive, full_speed in pairs])

    def hover(self, idle: float, bend: float) -> tuple[float, float]:
        """The throttle in hover, and how the speed grows with it there [rad/s].

        `idle` is the drive at zero throttle, and `bend` the board's linearisation of thrust.
        """
        full_speed = sum(self._full_speeds) / 4
        speed = self._vehicle.hover_speed / full_speed
        share = (speed * (1 - _BEND + _BEND * speed) - idle) / (1 - idle)
        steepness = (1 - _BEND + 2 * _BEND * speed) * (1 - bend + 2 * bend * share)
        return share * (1 - bend + bend * share), full_speed * (1 - idle) / steepness
