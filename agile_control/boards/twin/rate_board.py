"""What the simulated boards that take thrust and body rates share: a rate loop and a mixer."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agile_control.boards.twin.device import Device
from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors
from agile_control.core.messages.truth import Truth

SetPoint = tuple[float, Sequence[float]]  # throttle from 0 to 1, and body rates [rad/s]
_MIXER = ((1, -1, 1), (-1, -1, -1), (-1, 1, 1), (1, 1, -1))  # roll, pitch and yaw of each rotor
_TUNED_LAG = 0.03  # s, the motors' for which the gains below are given
_MOST_TORQUE, _MOST_INTEGRAL = 0.5, 0.3  # in throttle


class Tune(NamedTuple):
    """A board's filters and gains. Gains are in angular acceleration, so they suit any vehicle.

    Each triple is roll, pitch and yaw.
    """

    proportional: tuple[float, float, float]  # 1/s
    integral: tuple[float, float, float]  # 1/s, over the proportional gain
    derivative: tuple[float, float, float]  # on the gyro
    feed_forward: tuple[float, float, float]  # on the set-point's change
    set_point_lag: float  # s, and so are the other lags
    derivative_lag: float
    gyro_lag: float
    accel_lag: float
    voltage_lag: float
    idle: float  # the motors' drive at zero throttle
    linearisation: float  # share of the throttle that goes with the drive squared


def gains(config: Config, tune: Tune) -> list[tuple[float, ...]]:
    """Each axis's P, I, D and feed-forward on the plant, in a motor's throttle, rad and s."""
    vehicle, bent = config.plant_vehicle(), tune.linearisation
    drive, speed_gain = ThrottleMotors(config).hover(vehicle.hover_speed)
    share = (drive - tune.idle) / (1 - tune.idle)
    speed_gain *= (1 - tune.idle) / (1 - bent + 2 * bent * share)
    thrust_gain = 8 * vehicle.hover_thrust / vehicle.hover_speed * speed_gain
    angle = math.radians(vehicle.arm_angle_deg)
    arms = (vehicle.arm_length * math.sin(angle), vehicle.arm_length * math.cos(angle))
    levers = (*arms, vehicle.torque_coefficient / vehicle.thrust_coefficient)
    scale = np.divide(vehicle.inertia, levers) / thrust_gain  # throttle for each rad/s^2
    pace = min(_TUNED_LAG / vehicle.motor_time_constant, 1.0)  # slow motors, softer gains
    damped = scale * min(vehicle.motor_time_constant / _TUNED_LAG, 1.0) ** 2
    p = scale * pace * tune.proportional
    columns = p, p * pace * tune.integral, damped * tune.derivative, damped * tune.feed_forward
    return [tuple(axis) for axis in np.transpose(columns).tolist()]


class RateBoard(Device):
    """Closes the rate loop once a sample. A subclass says whose set-point is in force."""

    def __init__(self, config: Config, tune: Tune, armed: bool) -> None:
        self._tune, self._period = tune, 1 / config.sample_rate
        self._motors = ThrottleMotors(config)
        self._is_armed = armed
        speed = config.plant_vehicle().hover_speed
        hover = self._motors.hover_throttle(speed, tune.idle, tune.linearisation)
        self._pilot, self._gains = SafetyPilot(hover, self._period), gains(config, tune)
        self._wanted, self._trend, self._integrals = [0.0] * 3, [0.0] * 3, [0.0] * 3
        self._gyro, self._last_gyro, self._accel = [0.0] * 3, [0.0] * 3, [0.0] * 3
        self._throttle, self._voltage, self._supply = 0.0, math.nan, 1.0
        self._has_sample = self._has_stepped = False

    def watch(self, truth: Truth, sensors: Sensors | None = None) -> None:
        self._pilot.truth = truth

    def set_switch(self, name: str, active: bool) -> None:
        self._pilot.set_switch(name, active)

    def rotor_speed_commands(self, now: float) -> Array:
        if (set_point := self._set_point(now)) is None:
            self._pilot.rest()
            self._integrals, self._throttle, self._has_stepped = [0.0] * 3, 0.0, False
            return self._motors.steady_speeds((0.0,) * 4)
        throttle, rates = set_point
        if not self._has_stepped:
            self._throttle, self._wanted, self._last_gyro = throttle, list(rates), self._gyro
            self._has_stepped = True
        self._throttle += self._approach(self._tune.set_point_lag) * (throttle - self._throttle)
        roll, pitch, yaw = (self._torque(axis, rate, throttle) for axis, rate in enumerate(rates))
        self._last_gyro = self._gyro
        mix = [a * roll + b * pitch + c * yaw for a, b, c in _MIXER]
        # As in air mode, the rates come first and the throttle gives way.
        scale = 1 / max(max(mix) - min(mix), 1.0)
        base = min(max(self._throttle, -min(mix) * scale), 1 - max(mix) * scale)
        return self._motors.steady_speeds([self._drive(base + part * scale) for part in mix])

    @abstractmethod
    def _set_point(self, now: float) -> SetPoint | None:
        """What the rate loop is to follow this tick; None while the motors are off."""

    def _measure(self, sensors: Sensors) -> None:
        """Run the board's filters. They hold their value over a sample that is not a number."""
        tune, first = self._tune, not self._has_sample
        if np.isfinite(sensors.gyro).all() and np.isfinite(sensors.accel).all():
            self._has_sample = True
            self._gyro = self._filtered(self._gyro, sensors.gyro, 0.0 if first else tune.gyro_lag)
            self._accel = self._filtered(
                self._accel, sensors.accel, 0.0 if first else tune.accel_lag
            )
        if sensors.voltage > 0:
            self._supply = sensors.voltage / self._motors.rated_voltage
            if math.isnan(self._voltage):
                self._voltage = sensors.voltage
            self._voltage += self._approach(tune.voltage_lag) * (sensors.voltage - self._voltage)

    def _approach(self, lag: float) -> float:
        """The gain of a first-order filter that delays by `lag` [s]."""
        return self._period / (self._period + lag)

    def _filtered(self, old: list[float], new: Array, lag: float) -> list[float]:
        gain = self._approach(lag)
        return [was + gain * (value - was) for was, value in zip(old, new.tolist(), strict=True)]

    def _torque(self, axis: int, rate: float, throttle: float) -> float:
        tune, period, gyro = self._tune, self._period, self._gyro[axis]
        step = self._approach(tune.set_point_lag) * (rate - self._wanted[axis])
        self._wanted[axis] += step
        p, i, d, feed_forward = self._gains[axis]
        trend = (feed_forward * step - d * (gyro - self._last_gyro[axis])) / period
        self._trend[axis] += self._approach(tune.derivative_lag) * (trend - self._trend[axis])
        error = self._wanted[axis] - gyro
        integral = self._integrals[axis] + i * error * period
        integral = min(max(integral, -_MOST_INTEGRAL), _MOST_INTEGRAL) if throttle else 0.0
        self._integrals[axis] = integral
        torque = p * error + integral + self._trend[axis]
        return min(max(torque, -_MOST_TORQUE), _MOST_TORQUE)

    def _drive(self, throttle: float) -> float:
        bent, idle, throttle = self._tune.linearisation, self._tune.idle, max(throttle, 0.0)
        share = 2 * throttle / (1 - bent + math.sqrt((1 - bent) ** 2 + 4 * bent * throttle))
        return (idle + (1 - idle) * share) * self._supply
