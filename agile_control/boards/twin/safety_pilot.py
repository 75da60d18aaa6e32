"""The simulated safety pilot: two switches, and flying by eye when the vehicle is theirs."""

import math

from agile_control.core.messages.truth import Truth
from agile_control.core.model import GRAVITY

_BRAKING, _CLIMB_GAIN, _TILT_GAIN = 1.5, 4.0, 8.0  # 1/s
_MOST_BRAKING, _MOST_RATE = 8.0, 8.0  # m/s^2, rad/s
_HOLD_TIME = 3.0  # s of hovering before the pilot lands
_SINK = 0.7  # m/s
_TRIM_RATE = 0.3  # of the hover throttle a second, for each m/s of wrong climb
_ON_THE_FLOOR, _AT_REST = 0.05, 0.3  # m, m/s
_SETTLING = 0.3  # s on the floor before the pilot disarms


class SafetyPilot:
    """Stops the vehicle, hovers, and then lands. The sticks stand for a self-levelling mode."""

    def __init__(self, hover_throttle: float, period: float) -> None:
        self.takes_over = self.kills = self.radio_is_off = False
        # For modes whose sticks set an angle or a climb: what `fly` last wanted.
        self.lean, self.climb = (0.0, 0.0), 0.0  # rad forward and left; m/s
        self.truth = Truth()  # what the pilot sees
        self.hover_throttle, self.period = hover_throttle, period
        self._time_in_charge = self._time_landed = 0.0

    @property
    def has_landed(self) -> bool:
        """Whether the pilot has brought the vehicle down, and would now disarm it."""
        return self._time_in_charge > 0 and self._time_landed > _SETTLING

    @property
    def sees_it_standing(self) -> bool:
        """Whether the vehicle is at rest on the floor."""
        return abs(self.truth.position[2]) < _ON_THE_FLOOR and self.sees_it_still

    @property
    def sees_it_still(self) -> bool:
        """Whether it is at rest. With no motor running, it then stands, if only on a table."""
        return math.hypot(*self.truth.velocity) < _AT_REST

    def rest(self) -> None:
        """Somebody else flies this tick, or nobody does."""
        self._time_in_charge = self._time_landed = 0.0

    def fly(self) -> tuple[float, list[float]]:
        """This tick's throttle [0 to 1] and body rates [rad/s]."""
        if self.sees_it_standing:
            self._time_landed += self.period
            self.lean, self.climb = (0.0, 0.0), -_SINK
            return 0.0, [0.0, 0.0, 0.0]
        self._time_in_charge += self.period
        self._time_landed = 0.0
        (w, x, y, z), (east, north, up) = self.truth.attitude.tolist(), self.truth.velocity.tolist()
        braking = min(_BRAKING, _MOST_BRAKING / max(math.hypot(east, north), 1e-9))
        self.climb = -_SINK if self._time_in_charge > _HOLD_TIME else 0.0
        climb_error = self.climb - up
        a, b = -braking * east, -braking * north
        c = GRAVITY + min(max(_CLIMB_GAIN * climb_error, -GRAVITY / 2), GRAVITY)
        forward = (1 - 2 * (y * y + z * z)) * a + 2 * (x * y + w * z) * b + 2 * (x * z - w * y) * c
        left = 2 * (x * y - w * z) * a + (1 - 2 * (x * x + z * z)) * b + 2 * (y * z + w * x) * c
        along = 2 * (x * z + w * y) * a + 2 * (y * z - w * x) * b + (1 - 2 * (x * x + y * y)) * c
        heading = math.atan2(2 * (x * y + w * z), 1 - 2 * (y * y + z * z))
        cos, sin = math.cos(heading), math.sin(heading)
        self.lean = math.atan2(cos * a + sin * b, c), math.atan2(cos * b - sin * a, c)
        across = max(math.hypot(forward, left), 1e-9)
        rate = min(_TILT_GAIN * math.atan2(across, along), _MOST_RATE) / across
        self.hover_throttle *= 1 + _TRIM_RATE * min(max(climb_error, -0.5), 0.5) * self.period
        throttle = self.hover_throttle * (max(along, 1.0) / GRAVITY) ** 0.65
        return min(throttle, 1.0), [-rate * left, rate * forward, 0.0]
