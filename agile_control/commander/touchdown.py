"""Telling that the vehicle has met the ground. A landing needs no pose or known height for it."""

import math
from collections.abc import Sequence

from agile_control.config import Config

LIFT_OFF = 0.05  # m above where it stood
_SET_DOWN = 0.03  # m
_SLIDING = 0.3  # m/s; a faster plan only skims the floor
_HELD_UP = 0.4  # of the planned sink rate; slower than this suggests contact
_FALLING = 0.3  # m/s gained downwards that show nothing holds the vehicle up
_PROBE_TIME = 0.25  # s, besides the motors' lag
_PAUSE = 0.15  # s of control after a probe that found no ground


class Touchdown:
    """Probes for the ground: if the vehicle stops sinking, the rotors drop to idle.

    If it does not start to fall, it has landed. Waiting for the controller to ease off instead
    would let it fight the ground and tip the vehicle over. A probe in the air ends within a tenth
    of a second.
    """

    def __init__(self, config: Config) -> None:
        self.is_probing = self.is_set_down = False
        self._least_sink = 0.9 * min(config.safety.landing_speed, config.safety.blind_speed)
        self._duration = _PROBE_TIME + 3 * config.vehicle.motor_time_constant
        self._changed, self._climb = -math.inf, 0.0

    def watch_floor(
        self, height: float, planned: Sequence[float], ground: float, landing: bool
    ) -> None:
        """Notice a plan that sets the vehicle down, whose controllers must then learn nothing.

        `height` and `ground` are z [m], and `planned` is the flat output now.
        """
        if height - ground > LIFT_OFF:
            self.is_set_down = False
        elif not landing and max(height, planned[2]) - ground < _SET_DOWN:
            self.is_set_down |= math.hypot(planned[3], planned[4]) < _SLIDING

    def has_landed(self, now: float, climb: float, planned_climb: float) -> bool:
        """Call on each tick of a landing, with the vertical speeds [m/s]."""
        if not self.is_probing:
            is_held_up = planned_climb < -self._least_sink and climb > _HELD_UP * planned_climb
            if (is_held_up or self.is_set_down) and now - self._changed > _PAUSE:
                self.is_probing, self._changed, self._climb = True, now, climb
        elif climb < self._climb - _FALLING:
            self.is_probing, self._changed = False, now
        return self.is_probing and now - self._changed > self._duration
