"""From collective thrust to throttle, learned in flight.

With s the rotors' speed over that in hover, which is the root of thrust over weight,

    throttle = (hover + slope (s - 1) + curvature (s - 1)^2) (V0 / V)^exponent

A motor's back voltage is linear in s and its current quadratic, and a board that linearises
thrust only shifts the balance. An extended Kalman filter follows the four coefficients.
"""

import math

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY

_BLOCK = 0.02  # s of samples in one update
_LINK_LAG = 0.008  # s from a command to the motors, and from the accelerometer back
_VOLTAGE_LAG = 5.0  # s; the quick sag under load is part of the curve
_SCALE_SPREAD, _SLOPE_SPREAD, _CURVATURE_SPREAD, _EXPONENT_SPREAD = 0.25, 0.2, 0.15, 0.4
_SCALE_DRIFT, _SHAPE_DRIFT = 0.01, 0.005  # in a second
_NOISE = 0.25  # of a block's felt thrust in hover, over the weight: vibration and unmodelled air
_LEAST_SPEED = 0.6  # of hover; below this the floor may be carrying the vehicle
_MOST_SURPRISE = 2.0  # standard deviations that one block can move the map by
_MOST_CHANGE = 2.5  # factor between the learned coefficients and the first guess


def _first_guess(config: Config, idle: float, linearisation: float) -> Array:
    """Hover, slope and curvature, if full throttle gives `vehicle.thrust_max`."""
    vehicle, bend = config.vehicle, config.link.speed_loop.throttle_bend
    shares = np.array([0.5, 1.0, 1.5]) * vehicle.hover_speed / vehicle.speed_max
    drives = shares * (1 - bend + bend * shares)
    idle = min(idle, drives[0])
    drives = (drives - idle) / (1 - idle)
    low, hover, high = drives * (1 - linearisation + linearisation * drives)
    curve = np.array([hover, high - low, min(2 * (high - 2 * hover + low), (high - low) / 2)])
    return curve * ((config.link.hover_throttle or hover) / float(hover))


class ThrustMap:
    """`idle` is the motors' drive at zero throttle, and `linearisation` the board's, 0 to 1."""

    def __init__(self, config: Config, idle: float = 0.0, linearisation: float = 0.0) -> None:
        vehicle = config.vehicle
        self.weight = vehicle.mass * GRAVITY
        self._block = max(round(_BLOCK * config.sample_rate), 1)
        self._approaches = [
            1 - math.exp(-1 / config.sample_rate / lag)
            for lag in (_LINK_LAG, vehicle.motor_time_constant, _VOLTAGE_LAG)
        ]
        curve = _first_guess(config, idle, linearisation)
        self._first_guess = curve.tolist()
        self._coefficients = [*self._first_guess, 1.0]
        scale, slope = np.append(curve, 0.0), curve[1]
        spreads = [0.0, _SLOPE_SPREAD * slope, _CURVATURE_SPREAD * slope, _EXPONENT_SPREAD]
        self._covariance = np.outer(scale, scale) * _SCALE_SPREAD**2 + np.diag(spreads) ** 2
        self._drift = np.outer(scale, scale) * _SCALE_DRIFT**2 * _BLOCK
        self._drift += np.diag([0, 1, 1, 0]) * (_SHAPE_DRIFT * slope) ** 2 * _BLOCK
        self._first_voltage = self._voltage = math.nan
        self._sent = self._drive = 0.0  # the throttle after the link's lag, and the motors' too
        self._ticks: list[tuple[float, float, float]] = []  # of this block, for `_update`

    @property
    def hover_throttle(self) -> float:
        """The throttle that carries the weight now."""
        return self.throttle(self.weight)

    def throttle(self, thrust: float) -> float:
        """The throttle [0 to 1] that gives a collective thrust [N]."""
        hover, slope, curvature, exponent = self._coefficients
        excess = math.sqrt(thrust / self.weight) - 1
        throttle: float = (hover + excess * (slope + curvature * excess)) * self._sag() ** exponent
        return min(max(throttle, 0.0), 1.0) if thrust else 0.0

    def begin(self, throttle: float) -> None:
        """Take the motors to have had this throttle so far."""
        self._sent = self._drive = throttle

    def learn(self, throttle: float, felt_thrust: float, voltage: float) -> None:
        """Take one tick's throttle, the thrust that was felt [N] or NaN, and the voltage [V]."""
        link, motor, battery = self._approaches
        self._sent += link * (throttle - self._sent)
        self._drive += motor * (self._sent - self._drive)
        if not math.isfinite(felt_thrust):
            self._ticks.clear()
            return
        if 0 < voltage < math.inf:
            if math.isnan(self._voltage):
                self._first_voltage = self._voltage = voltage
            self._voltage += battery * (voltage - self._voltage)
        self._ticks.append((self._drive, felt_thrust, abs(throttle - self._drive)))
        if len(self._ticks) == self._block:
            self._update(*(sum(column) / self._block for column in zip(*self._ticks, strict=True)))
            self._ticks.clear()

    def _sag(self) -> float:
        sag = self._first_voltage / self._voltage
        return min(max(sag, 0.75), 1.33) if sag > 0 else 1.0

    def _update(self, drive: float, felt: float, unrest: float) -> None:
        hover, slope, curvature, exponent = self._coefficients
        sag = self._sag()
        boost = sag**exponent
        rise = drive / boost - hover
        steepness = math.sqrt(max(slope**2 + 4 * curvature * rise, 0.0))
        excess = 2 * rise / (slope + steepness)
        if (speed := 1 + excess) < _LEAST_SPEED:
            return
        per_thrust = boost * steepness / (2 * speed)  # throttle for one weight more
        row = np.array([boost, boost * excess, boost * excess**2, drive * math.log(sag)])
        self._covariance += self._drift
        spread = self._covariance @ row
        # While the throttle moves, a wrong lag would pass for a wrong curve.
        variance = row @ spread + (per_thrust * _NOISE * max(speed, 1.0) ** 2) ** 2 + unrest**2
        limit = _MOST_SURPRISE * math.sqrt(variance)
        surprise = min(max(per_thrust * (speed**2 - felt / self.weight), -limit), limit)
        self._covariance -= np.outer(spread, spread / variance)
        learned = (self._coefficients + spread * (surprise / variance)).tolist()
        hover, slope = (
            min(max(value, first / _MOST_CHANGE), first * _MOST_CHANGE)
            for value, first in zip(learned[:2], self._first_guess, strict=False)
        )
        curvature = min(max(learned[2], 0.0), slope / 2)  # so that the curve rises all the way
        self._coefficients = [hover, slope, curvature, min(max(learned[3], 0.0), 2.0)]
