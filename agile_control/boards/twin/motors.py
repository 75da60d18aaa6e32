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


class ThrottleMotors:
    """Four unequal motors on a bent throttle curve. The plant adds their lag and their limits."""

    def __init__(self, config: Config) -> None:
        self._full_speeds = [config.plant_vehicle().speed_max * share for share in _STRENGTHS]
        self._speeds = np.zeros(4)
        self.rated_voltage = config.plant_battery().cells * FULL_CELL * _RATED_SHARE

    def steady_speeds(self, throttles: Iterable[float]) -> Array:
        """The speeds [rad/s] at which these throttles [0 to 1] would settle."""
        linear = 1 - _BEND
        self._speeds[:] = [
            full_speed * 2 * throttle / (linear + math.sqrt(linear**2 + 4 * _BEND * throttle))
            for throttle, full_speed in zip(throttles, self._full_speeds, strict=True)
        ]
        return self._speeds

    def hover_throttle(self, speed: float, idle: float, linearisation: float) -> float:
        """The throttle for a speed [rad/s], on a board with this idle drive and thrust curve."""
        share = (self.hover(speed)[0] - idle) / (1 - idle)
        return share * (1 - linearisation + linearisation * share)

    def hover(self, speed: float) -> tuple[float, float]:
        """The mean throttle at a speed [rad/s], and how the speed grows with it there [rad/s]."""
        full_speed = sum(self._full_speeds) / 4
        share = speed / full_speed
        return share * (1 - _BEND + _BEND * share), full_speed / (1 - _BEND + 2 * _BEND * share)
