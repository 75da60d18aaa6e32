"""The vehicle model's equations, as what they leave unexplained in each window of a flight."""

from functools import cache

import casadi
import numpy as np
from casadi import SX, cross, reshape, sum1, vertcat
from scipy.signal import lfilter

from agile_control.analysis.identify.unknowns import FITTED, VEHICLE_KEYS
from agile_control.analysis.identify.windows import Windows
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import air, dynamics, quaternion
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.logs.series import interpolated, resampled

# In m/s^2, N m, rad/s and rad/s. One that a log cannot give is NaN.
RESIDUALS = Layout(force=3, torque=3, rotor_speed=4, body_rate=2)


@cache
def rigid_body_function() -> casadi.Function:
    """Newton's and Euler's equations in the body frame, as `level` + d/dt `stored` = 0."""
    given = symbols(velocity=3, body_rate=3, specific_force=3, level_axes=6, rotor_speeds=4)
    given |= symbols(unknowns=FITTED.size, imu_rotation=4)
    known, fitted = Vehicle(), FITTED.split(given["unknowns"])
    vehicle = known.replace(
        **{name: fitted[name] for name in VEHICLE_KEYS.sizes},
        centre_of_gravity=vertcat(fitted["centre_of_gravity"], known.centre_of_gravity[2]),
    )
    turn = quaternion.normalised(vertcat(1, fitted["imu_turn"] / 2))
    to_body = quaternion.to_matrix(quaternion.multiply(turn, given["imu_rotation"]))
    rate, speeds = to_body @ given["body_rate"], given["rotor_speeds"]
    swing = cross(rate, fitted["imu_position"])
    wind = reshape(given["level_axes"], 3, 2) @ fitted["wind"]
    airspeed = to_body @ (given["velocity"] - wind) - swing
    thrusts = dynamics.rotor_thrusts(speeds, vehicle)
    collective = sum1(thrusts)

    felt = (
        to_body @ given["specific_force"] - cross(rate, swing) - vertcat(fitted["force_offset"], 0)
    )
    force = (dynamics.UP * collective + air.force(airspeed, collective, vehicle)) / vehicle.mass
    torque = dynamics.thrust_torque(thrusts, vehicle) + air.torque(airspeed, collective, vehicle)
    torque += dynamics.gyroscopic_torque(speeds, rate, vehicle)
    torque += dynamics.UP * fitted["twist"] * collective
    torque -= fitted["damping"][[0, 0, 1]] * vehicle.inertia * rate
    momentum = vehicle.inertia * rate - dynamics.spin_up_torque(speeds, vehicle)
    outputs = {
        "level": vertcat(felt - force, dynamics.torque_for(rate, SX.zeros(3), vehicle) - torque),
        "stored": vertcat(
            fitted["force_lag"] * force - swing, momentum + fitted["torque_lag"] * torque
        ),
        "rate": rate,
        "force": to_body.T @ force,
    }
    return function("identify_residuals", given | {"vehicle": known.vector}, outputs)


class Equations:
    """Those of one flight, for a vehicle whose mass and geometry are known."""

    def __init__(self, flight: Windows, vehicle: VehicleConfig) -> None:
        self.flight, self._vehicle = flight, vehicle
        rotation = np.roll(flight.imu_rotation.as_quat(), 1)
        self._kernel = Kernel(rigid_body_function(), vehicle=pack(vehicle), imu_rotation=rotation)
        self._voltage = flight.inputs.get("voltage", np.ones((len(flight.time), 1)))
        self._voltage = self._voltage / flight.usual(self._voltage)

    def residuals(self, values: Array) -> Array:
        """A row for each window, laid out by `RESIDUALS`, with these values of `FITTED`."""
        flight, inputs = self.flight, self.flight.inputs
        errors = np.full((len(flight.middles), RESIDUALS.size), np.nan)
        lag, delay = values[FITTED.motor_time_constant], values[FITTED.command_delay]
        targets, speeds = self._targets(values), inputs.get("rotor_speeds")
        if speeds is not None and targets is not None:
            # A collective throttle drives only the rotors' mean.
            reached = speeds if targets.shape[1] == 4 else speeds.mean(axis=1, keepdims=True)
            errors[:, RESIDUALS.rotor_speed] = flight.means(reached - targets, lag * reached)
        terms = self._terms(values, targets)
        errors[:, RESIDUALS.span("force", "torque")] = flight.means(terms["level"], terms["stored"])
        if speeds is None and (targets is None or targets.shape[1] < 4):
            errors[:, RESIDUALS.torque] = np.nan
        if speeds is None and targets is None:
            errors[:, RESIDUALS.force][:, 2] = np.nan
        if "rate_commands" in inputs:
            rates, asked = terms["rate"][:, :2], self._acting(inputs["rate_commands"][:, :2], delay)
            expected = _lagged(asked, values[FITTED.rate_time_constant], flight.period)
            errors[:, RESIDUALS.body_rate] = flight.weights @ (rates - expected)
        return errors

    def measured(self, values: Array) -> Array:
        """The side of each equation that the model is to explain, for plots."""
        flight, inputs = self.flight, self.flight.inputs
        sides = np.full((len(flight.middles), RESIDUALS.size), np.nan)
        force, rate = (
            flight.imu_rotation.apply(flight.motion[n]) for n in ("specific_force", "body_rate")
        )
        sides[:, RESIDUALS.force] = flight.weights @ force
        sides[:, RESIDUALS.torque] = flight.slopes @ rate * values[FITTED.inertia]
        sides[:, RESIDUALS.body_rate] = flight.weights @ rate[:, :2]
        if "rotor_speeds" in inputs:
            sides[:, RESIDUALS.rotor_speed] = flight.weights @ inputs["rotor_speeds"]
        return sides

    def specific_force(self, values: Array) -> Array:
        """The model's at each sample of the log, in the IMU's frame; NaN outside the windows."""
        flight, force = self.flight, self._terms(values, self._targets(values))["force"]
        force[flight.weights.getnnz(axis=0) == 0] = np.nan
        return interpolated(flight.log.time, flight.time, force, np.inf)

    def _terms(self, values: Array, targets: Array | None) -> dict[str, Array]:
        """The outputs of `rigid_body_function`, with the best rotor speeds to be had."""
        flight, speeds = self.flight, self.flight.inputs.get("rotor_speeds")
        if speeds is None and targets is not None:
            speeds = _lagged(targets, values[FITTED.motor_time_constant], flight.period)
        elif speeds is None:
            speeds = self._felt_speeds(values)
        self._kernel["unknowns"][:] = values
        speeds = np.broadcast_to(speeds, (len(flight.time), 4))
        return self._kernel.over_rows(len(speeds), rotor_speeds=speeds, **flight.motion)

    def _targets(self, values: Array) -> Array | None:
        """The speeds that the motors are heading for [rad/s], if the log has their commands."""
        inputs, delay = self.flight.inputs, values[FITTED.command_delay]
        if "commands" in inputs:
            return np.asarray(values[FITTED.command_gain] * self._acting(inputs["commands"], delay))
        if (throttle := self.flight.drive) is None:
            return None
        if throttle.shape[1] == 1:
            delay += values[FITTED.throttle_delay]
        drive = self._acting(throttle, delay) * self._voltage ** values[FITTED.voltage_power]
        above = drive / values[FITTED.hover_throttle] - 1
        slope, bend = values[FITTED.throttle_curve]
        hover = np.sqrt(self._vehicle.hover_thrust / values[FITTED.thrust_coefficient])
        return np.asarray(hover * (1 + above * (slope + bend * above)))

    def _acting(self, commands: Array, delay: float) -> Array:
        """What the motors see at each sample. A command is held until the next one."""
        time = self.flight.time
        return resampled(time, time + delay + self.flight.log.period / 2, commands)

    def _felt_speeds(self, values: Array) -> Array:
        """Equal speeds that would give the force along z, to which the rotors' drag is tied."""
        along = self.flight.imu_rotation.apply(self.flight.motion["specific_force"])[:, 2:]
        thrust = self._vehicle.mass * np.maximum(along, 0) / 4
        return np.asarray(np.sqrt(thrust / values[FITTED.thrust_coefficient]))


def _lagged(targets: Array, lag: float, period: float) -> Array:
    """Through a first-order lag, by the trapezoidal rule."""
    share = period / (2 * lag + period)
    moved = lfilter([share, share], [1, 2 * share - 1], targets - targets[0], axis=0)
    return np.asarray(targets[0] + moved)
