"""Telling that the vehicle has met the ground. A landing needs no pose or known height for it."""

import math
from collections.abc import Sequence

from agile_control.config import Config

LIFT_OFF = 0.05  # m above where it stood
_SET_DOWN = 0.03  # m
_SLIDING = 0.3  # m/s; a faster plan only skims the floor
_HELD_UP = 0.4  # of the planned sink rate; slower than this suggests contact
_FALLING = 0.3  # m/s gained downwards that show nothing holds the vehicle up
_TRIAL_TIME = 0.25  # s, besides the motors' lag
_PAUSE = 0.15  # s of control after a trial that failed


class Touchdown:
    """When the descent is held up, the rotors idle on trial; if nothing falls, it has landed.

    Waiting for the controller to ease off instead would let it fight the ground and tip the
    vehicle over. A trial in the air ends within a tenth of a second, sinking as it should.
    """

    def __init__(self, config: Config) -> None:
        self.on_trial = self.is_set_down = False
        self._least_sink = 0.9 * min(config.safety.landing_speed, config.safety.blind_speed)
        self._duration = _TRIAL_TIME + 3 * config.vehicle.motor_time_constant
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
        if not self.on_trial:
            is_held_up = planned_climb < -self._least_sink and climb > _HELD_UP * planned_climb
            if (is_held_up or self.is_set_down) and now - self._changed > _PAUSE:
                self.on_trial, self._changed, self._climb = True, now, climb
        elif climb < self._climb - _FALLING:
            self.on_trial, self._changed = False, now
        return self.on_trial and now - self._changed > self._duration
