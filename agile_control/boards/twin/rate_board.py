"""What the simulated boards that take thrust and body rates share: a rate loop and a mixer."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agile_control.boards.twin.device import Device
from agile_control.boards.twin.motors import ThrottleMotors, unbent
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors

SetPoint = tuple[float, Sequence[float]]  # throttle from 0 to 1, and body rates [rad/s]
_MIXER = ((1, -1, 1), (-1, -1, -1), (-1, 1, 1), (1, 1, -1))  # roll, pitch and yaw of each rotor
_TUNED_LAG = 0.03  # s, the motors' for which the gains below are given
_MOST_TORQUE, _MOST_INTEGRAL = 0.5, 0.3  # in throttle


class Tune(NamedTuple):
    """A board's gains for roll, pitch and yaw, in angular acceleration, and its filters.

    No stock gains fly a racer. The defaults are a lab's, with the filters opened up.
    """

    proportional: tuple[float, float, float] = (55.0, 55.0, 12.0)  # 1/s
    integral: tuple[float, float, float] = (3.0, 3.0, 3.0)  # 1/s, over the proportional gain
    derivative: tuple[float, float, float] = (0.9, 0.9, 0.0)  # on the gyro
    feed_forward: tuple[float, float, float] = (0.0, 0.0, 0.0)  # on the set-point's change
    set_point_lag: float = 0.0  # s, and so are the other lags
    derivative_lag: float = 0.003
    imu_lag: float = 0.001
    voltage_lag: float = 0.1
    idle: float = 0.055  # the motors' drive at zero throttle
    linearisation: float = 0.0  # share of the throttle that goes with the drive squared

    def gains(self, config: Config) -> list[list[float]]:
        """Each axis's P, I, D and feed-forward on the plant, in a motor's throttle, rad and s."""
        vehicle = config.plant_vehicle()
        _, speed_gain = ThrottleMotors(config).hover(self.idle, self.linearisation)
        thrust_gain = 8 * vehicle.hover_thrust / vehicle.hover_speed * speed_gain
        angle = math.radians(vehicle.arm_angle_deg)
        arms = (vehicle.arm_length * math.sin(angle), vehicle.arm_length * math.cos(angle))
        levers = (*arms, vehicle.torque_coefficient / vehicle.thrust_coefficient)
        scale = np.divide(vehicle.inertia, levers) / thrust_gain  # throttle for each rad/s^2
        pace = min(_TUNED_LAG / vehicle.motor_time_constant, 1.0)  # slow motors, softer gains
        damped = scale * min(vehicle.motor_time_constant / _TUNED_LAG, 1.0) ** 2
        p = scale * pace * self.proportional
        columns = p, p * pace * self.integral, damped * self.derivative, damped * self.feed_forward
        return np.transpose(columns).tolist()


class RateBoard(Device):
    """Closes the rate loop once a step. A subclass says whose set-point is in force."""

    tune = Tune()

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed)
        hover, _ = self._motors.hover(self.tune.idle, self.tune.linearisation)
        self.pilot, self._gains = SafetyPilot(hover, self._period), self.tune.gains(config)
        self._wanted, self._trend, self._integrals = [0.0] * 3, [0.0] * 3, [0.0] * 3
        self._accel = self._gyro = self._last_gyro = [0.0] * 3
        self._throttle, self._voltage, self._supply = 0.0, math.nan, 1.0
        self._has_sample = self._has_stepped = False

    def rotor_speed_commands(self, now: float) -> Array:
        if (set_point := self._set_point(now)) is None:
            self.pilot.rest()
            self._integrals, self._throttle, self._has_stepped = [0.0] * 3, 0.0, False
            return np.zeros(4)
        throttle, rates = set_point
        if not self._has_stepped:
            self._throttle, self._wanted, self._last_gyro = throttle, list(rates), self._gyro
            self._has_stepped = True
        roll, pitch, yaw = self._torques(throttle, rates)
        mix = [a * roll + b * pitch + c * yaw for a, b, c in _MIXER]
        # As in air mode, the rates come first and the throttle gives way.
        scale = 1 / max(max(mix) - min(mix), 1.0)
        base = min(max(self._throttle, -min(mix) * scale), 1 - max(mix) * scale)
        idle, bend, supply = self.tune.idle, self.tune.linearisation, self._supply
        shares = [unbent(max(base + part * scale, 0.0), bend) for part in mix]
        return self._motors.steady_speeds([(idle + (1 - idle) * each) * supply for each in shares])

    @abstractmethod
    def _set_point(self, now: float) -> SetPoint | None:
        """What the rate loop is to follow this tick; None while the motors are off."""

    def _measure(self, sensors: Sensors) -> None:
        """Run the board's filters. They hold their value over a sample that is not a number."""
        old, new = self._accel + self._gyro, sensors.accel.tolist() + sensors.gyro.tolist()
        if math.isfinite(sum(new)):
            gain = self._approach(self.tune.imu_lag) if self._has_sample else 1.0
            imu = [was + gain * (value - was) for was, value in zip(old, new, strict=True)]
            self._accel, self._gyro, self._has_sample = imu[:3], imu[3:], True
        if sensors.voltage > 0:
            self._supply = sensors.voltage / self._motors.rated_voltage
            was = sensors.voltage if math.isnan(self._voltage) else self._voltage
            self._voltage = was + self._approach(self.tune.voltage_lag) * (sensors.voltage - was)

    def _approach(self, lag: float) -> float:
        """The gain of a first-order filter that delays by `lag` [s]."""
        return self._period / (self._period + lag)

    def _torques(self, throttle: float, rates: Sequence[float]) -> list[float]:
        follow = self._approach(self.tune.set_point_lag)
        smooth = self._approach(self.tune.derivative_lag)
        self._throttle += follow * (throttle - self._throttle)
        torques, most_integral = [], _MOST_INTEGRAL if throttle else 0.0
        for axis, (p, i, d, feed_forward) in enumerate(self._gains):
            step, gyro = follow * (rates[axis] - self._wanted[axis]), self._gyro[axis]
            self._wanted[axis] += step
            trend = (feed_forward * step - d * (gyro - self._last_gyro[axis])) / self._period
            self._trend[axis] += smooth * (trend - self._trend[axis])
            error = self._wanted[axis] - gyro
            integral = self._integrals[axis] + i * error * self._period
            self._integrals[axis] = integral = min(max(integral, -most_integral), most_integral)
            torque = p * error + integral + self._trend[axis]
            torques.append(min(max(torque, -_MOST_TORQUE), _MOST_TORQUE))
        self._last_gyro = self._gyro
        return torques
