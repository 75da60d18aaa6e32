"""Rigid body and rotors, after Sun et al., in the air of `air.py`.

Rotors are numbered front-left, front-right, rear-right, rear-left. The first and third turn the
body about +z.
"""

from collections.abc import Callable

from casadi import DM, SX, cross, dot, exp, mmin, sqrt, sum1, vertcat

from agile_control.core.model import GRAVITY, air, quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.vehicle import Vehicle

UP = DM([0, 0, 1])
FORWARD_SIDE = DM([1, 1, -1, -1])
LEFT_SIDE = DM([1, -1, -1, 1])
YAW_SIDE = DM([1, -1, 1, -1])


def rotor_thrusts(rotor_speeds: SX, vehicle: Vehicle) -> SX:
    """The thrust of each rotor [N]."""
    return vehicle.thrust_coefficient * rotor_speeds**2


def speeds_for(thrusts: SX, vehicle: Vehicle) -> SX:
    """The rotor speeds [rad/s] that give these thrusts, or the nearest within the limits."""
    return sqrt(clip(thrusts, vehicle.thrust_min, vehicle.thrust_max) / vehicle.thrust_coefficient)


def thrust_torque(thrusts: SX, vehicle: Vehicle) -> SX:
    """Torque of the rotor thrusts about the centre of gravity [N m]: the paper's G1."""
    about_middle = vertcat(
        vehicle.arm_y * dot(LEFT_SIDE, thrusts),
        -vehicle.arm_x * dot(FORWARD_SIDE, thrusts),
        vehicle.torque_coefficient / vehicle.thrust_coefficient * dot(YAW_SIDE, thrusts),
    )
    return about_middle - cross(vehicle.centre_of_gravity, UP * sum1(thrusts))


def thrusts_for(collective: SX, torque: SX, vehicle: Vehicle) -> SX:
    """The rotor thrusts [N] that give a collective thrust and a torque: the inverse of G1."""
    about_middle = torque + cross(vehicle.centre_of_gravity, UP * collective)
    return (
        collective
        + LEFT_SIDE * about_middle[0] / vehicle.arm_y
        - FORWARD_SIDE * about_middle[1] / vehicle.arm_x
        + YAW_SIDE * about_middle[2] * vehicle.thrust_coefficient / vehicle.torque_coefficient
    ) / 4


def most_collective(torque: SX, vehicle: Vehicle) -> SX:
    """The collective thrust [N] at which the busiest rotor reaches its limit, given a torque."""
    left = vehicle.thrust_max - thrusts_for(0, torque, vehicle)
    return mmin(left / thrusts_for(1, DM.zeros(3), vehicle))


def spin_up_torque(rotor_accelerations: SX, vehicle: Vehicle) -> SX:
    """Reaction to accelerating the rotors [N m]: the paper's G2."""
    return UP * vehicle.rotor_inertia * dot(YAW_SIDE, rotor_accelerations)


def gyroscopic_torque(rotor_speeds: SX, body_rate: SX, vehicle: Vehicle) -> SX:
    """Reaction to tilting the spinning rotors [N m]: the paper's G3."""
    return cross(body_rate, UP * vehicle.rotor_inertia * dot(YAW_SIDE, rotor_speeds))


def specific_force(attitude: SX, airspeed: SX, collective: SX, vehicle: Vehicle) -> SX:
    """Thrust and drag over mass in the body frame [m/s^2]; `airspeed` is in the world frame."""
    aerodynamic = air.force(quaternion.unrotate(attitude, airspeed), collective, vehicle)
    return (UP * collective + aerodynamic) / vehicle.mass


def air_torque(attitude: SX, airspeed: SX, collective: SX, vehicle: Vehicle) -> SX:
    """The air's torque in the body frame [N m]; `airspeed` is in the world frame."""
    return air.torque(quaternion.unrotate(attitude, airspeed), collective, vehicle)


def acceleration(attitude: SX, body_specific_force: SX) -> SX:
    """Acceleration in the world frame [m/s^2]."""
    return quaternion.rotate(attitude, body_specific_force) - UP * GRAVITY


def angular_acceleration(body_rate: SX, torque: SX, vehicle: Vehicle) -> SX:
    """Euler's equation [rad/s^2]."""
    return (torque - cross(body_rate, vehicle.inertia * body_rate)) / vehicle.inertia


def torque_for(body_rate: SX, body_acceleration: SX, vehicle: Vehicle) -> SX:
    """The torque [N m] that gives an angular acceleration."""
    return vehicle.inertia * body_acceleration + cross(body_rate, vehicle.inertia * body_rate)


def speeds_after(rotor_speeds: SX, commands: SX, elapsed: SX, vehicle: Vehicle) -> SX:
    """Rotor speeds some seconds into a constant command."""
    return commands + (rotor_speeds - commands) * exp(-elapsed / vehicle.motor_time_constant)


def runge_kutta(derivative: Callable[[SX], SX], state: SX, dt: SX) -> SX:
    """One classical fourth-order step."""
    k1 = derivative(state)
    k2 = derivative(state + dt / 2 * k1)
    k3 = derivative(state + dt / 2 * k2)
    k4 = derivative(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
