"""The vehicle model's equations, as what they leave unexplained in each window of a flight."""

import casadi
import numpy as np
from casadi import SX, cross, reshape, sum1, vertcat
from scipy.signal import lfilter

from agile_control.analysis.identify.unknowns import FITTED, VEHICLE_KEYS
from agile_control.analysis.identify.windows import Windows
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import air, dynamics, quaternion
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.logs.series import resampled

# In m/s^2, N m, rad/s and rad/s. One that a log cannot give is NaN.
RESIDUALS = Layout(force=3, torque=3, rotor_speed=4, body_rate=2)


@recipe
def _rigid_body() -> casadi.Function:
    """Newton's and Euler's equations in the body frame, as `level` + d/dt `stored` = 0."""
    given = symbols(velocity=3, body_rate=3, specific_force=3, level_axes=6, rotor_speeds=4)
    given |= symbols(unknowns=FITTED.size, imu_rotation=4)
    known, fitted = Vehicle(), FITTED.split(given["unknowns"])
    vehicle = known.replace(
        **{name: fitted[name] for name in VEHICLE_KEYS},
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

    felt = to_body @ given["specific_force"] - cross(rate, swing)
    felt[:2] -= fitted["force_offset"]
    force = (dynamics.UP * collective + air.force(airspeed, collective, vehicle)) / vehicle.mass
    torque = dynamics.thrust_torque(thrusts, vehicle) + air.torque(airspeed, collective, vehicle)
    torque += dynamics.gyroscopic_torque(speeds, rate, vehicle)
    torque += dynamics.UP * fitted["twist"] * collective
    torque -= fitted["damping"][[0, 0, 1]] * vehicle.inertia * rate
    momentum = vehicle.inertia * rate - dynamics.spin_up_torque(speeds, vehicle)
    level = vertcat(felt - force, dynamics.torque_for(rate, SX.zeros(3), vehicle) - torque)
    stored = vertcat(fitted["force_lag"] * force - swing, momentum + fitted["torque_lag"] * torque)
    outputs = {"level": level, "stored": stored, "rate": rate}
    return function("identify_residuals", given | {"vehicle": known.vector}, outputs)


def residuals(flights: list[Windows], vehicle: VehicleConfig, values: Array) -> Array:
    """`RESIDUALS` for each window, with the `vehicle`'s mass and arms and these `FITTED`."""
    return np.concatenate([_residuals(one, vehicle, values) for one in flights])


def _residuals(flight: Windows, vehicle: VehicleConfig, values: Array) -> Array:
    errors = np.full((len(flight.middles), RESIDUALS.size), np.nan)
    lag, delay = values[FITTED.motor_time_constant], values[FITTED.command_delay]
    targets, speeds = _targets(flight, vehicle, values), flight.inputs.get("rotor_speeds")
    has_thrust = speeds is not None or targets is not None
    if speeds is not None and targets is not None:
        # A collective throttle drives only the rotors' mean.
        reached = speeds if targets.shape[1] == 4 else speeds.mean(axis=1, keepdims=True)
        errors[:, RESIDUALS.rotor_speed] = flight.means(reached - targets, lag * reached)
    elif targets is not None:
        speeds = _lagged(targets, lag, flight.period)
    elif speeds is None:  # equal ones that would give the force along z, for the rotors' drag
        along = flight.imu_rotation.apply(flight.motion["specific_force"])[:, 2:]
        speeds = np.sqrt(
            vehicle.mass * np.maximum(along, 0) / 4 / values[FITTED.thrust_coefficient]
        )

    rotation, count = np.roll(flight.imu_rotation.as_quat(), 1), len(flight.time)
    kernel = Kernel(_rigid_body(), vehicle=pack(vehicle), imu_rotation=rotation, unknowns=values)
    terms = kernel.over_rows(
        count, rotor_speeds=np.broadcast_to(speeds, (count, 4)), **flight.motion
    )
    known = 6 if speeds.shape[1] == 4 else 3 if has_thrust else 2  # of the forces and torques
    errors[:, :known] = flight.means(terms["level"], terms["stored"])[:, :known]
    if "rate_commands" in flight.inputs:
        asked = _acting(flight, flight.inputs["rate_commands"][:, :2], delay)
        expected = _lagged(asked, values[FITTED.rate_time_constant], flight.period)
        errors[:, RESIDUALS.body_rate] = flight.weights @ (terms["rate"][:, :2] - expected)
    return errors


def _targets(flight: Windows, vehicle: VehicleConfig, values: Array) -> Array | None:
    """The speeds that the motors are heading for [rad/s], if the log has their commands."""
    inputs, delay = flight.inputs, values[FITTED.command_delay]
    if "commands" in inputs:
        return np.asarray(values[FITTED.command_gain] * _acting(flight, inputs["commands"], delay))
    if (throttle := flight.throttle) is None:
        return None
    drive = _acting(
        flight, throttle, delay + (throttle.shape[1] == 1) * values[FITTED.throttle_delay]
    )
    if "voltage" in inputs:
        drive *= (inputs["voltage"] / flight.usual(inputs["voltage"])) ** values[
            FITTED.voltage_power
        ]
    above = drive / values[FITTED.hover_throttle] - 1
    slope, bend = values[FITTED.throttle_curve]
    hover = np.sqrt(vehicle.hover_thrust / values[FITTED.thrust_coefficient])
    return np.asarray(hover * (1 + above * (slope + bend * above)))


def _acting(flight: Windows, commands: Array, delay: float) -> Array:
    """What the motors see at each sample. A command is held until the next one."""
    return resampled(flight.time, flight.time + delay + flight.log.period / 2, commands)


def _lagged(targets: Array, lag: float, period: float) -> Array:
    """Through a first-order lag, by the trapezoidal rule."""
    share = period / (2 * lag + period)
    moved = lfilter([share, share], [1, 2 * share - 1], targets - targets[0], axis=0)
    return np.asarray(targets[0] + moved)
