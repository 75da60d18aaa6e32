"""Closed-loop rotor speed on throttle-driven motors. firmware/agile_speed.c is its twin in C."""

import math
from typing import NamedTuple

from agile_control.config.schema import Config

_TRIM_LIMIT = 0.5
_SLOW = 0.2  # share of full speed below which a relative error says little
_LONGEST_STEP = 0.02  # s; integrating over a longer gap would kick the motor
_LEAST_SHARE = 0.001  # of full speed; a motor that is let go would have to start again


class Motor(NamedTuple):
    """What the loop knows of a motor, in the order of the firmware's `agile_motor`."""

    full_throttle_speed: float  # rad/s
    throttle_bend: float
    time_constant: float  # s
    bandwidth: float  # rad/s

    @classmethod
    def from_config(cls, config: Config) -> "Motor":
        """The configured vehicle's motor."""
        loop, vehicle = config.link.speed_loop, config.vehicle
        return cls(
            loop.full_throttle_speed or vehicle.speed_max,
            loop.throttle_bend,
            vehicle.motor_time_constant,
            loop.bandwidth,
        )


class SpeedLoop:
    """Makes one rotor follow its command with the lag that the controllers plan for.

    Feedback acts on the difference from that first-order response, not from the command, so the
    loop corrects the throttle curve and the battery's sag without changing the motor's dynamics.
    """

    def __init__(self, motor: Motor) -> None:
        self._motor = motor
        self._gain = max(motor.bandwidth * motor.time_constant - 1, 0.0)
        self._trim_rate = (1 + self._gain) * motor.bandwidth / 4  # near critical damping
        self.reset()

    def reset(self) -> None:
        """Forget everything, as when the motor is stopped."""
        self.expected = math.nan  # rad/s; NaN until the first step
        self._command = self.trim = 0.0

    def step(self, command: float, measured: float, dt: float) -> float:
        """The throttle [0 to 1] for a commanded and a measured speed [rad/s]."""
        full_speed, bend, time_constant, _ = self._motor
        has_reading = 0 < measured < 2 * full_speed
        if math.isnan(self.expected):
            self.expected = measured if has_reading else 0.0
        else:
            self.expected += (self._command - self.expected) * (1 - math.exp(-dt / time_constant))
        self._command = command
        if command <= 0:
            return 0.0
        error = self.expected - measured if has_reading else 0.0
        share = (command * (1 + self.trim) + self._gain * error) / full_speed
        if (share < 1 or error < 0) and (share > 0 or error > 0):
            relative_error = error / max(self.expected, _SLOW * full_speed)
            trim = self.trim + self._trim_rate * min(dt, _LONGEST_STEP) * relative_error
            self.trim = min(max(trim, -_TRIM_LIMIT), _TRIM_LIMIT)
        share = min(max(share, _LEAST_SHARE), 1.0)
        return share * (1 - bend * (1 - share))

    def is_missing(self, measured: float) -> bool:
        """Whether a reading is the zero of a silent speed controller on a turning motor."""
        return measured == 0 and self.expected > _SLOW * self._motor.full_throttle_speed
