"""Attitude, rates and rotor thrusts that fly a path exactly, through the air."""

from dataclasses import dataclass

import casadi
import numpy as np
from casadi import SX, cross, dot, horzcat, if_else, inv_skew, vertcat

from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, recipe
from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, air, dynamics, quaternion
from agile_control.core.model.filters import length
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference.trajectory import FLAT, STATES, Trajectory

ROUNDS = 3  # leave an error of about 0.01 m/s^2 at 15 m/s


@dataclass(frozen=True)
class FlatStates:
    """One row a sample. Thrusts are what the path needs, whether or not the rotors have it."""

    attitude: Array  # (n, 4) wxyz, with no sign change between rows
    body_rate: Array  # (n, 3) rad/s
    body_acceleration: Array  # (n, 3) rad/s^2
    thrusts: Array  # (n, 4) N


def flat_states(trajectory: Trajectory, times: Array, vehicle: VehicleConfig) -> FlatStates:
    """The states along a trajectory: its own, where it has them."""
    states = states_of(trajectory.sample(times), trajectory.heading_is_nose, vehicle)
    if trajectory.states:
        given = trajectory.states.derivatives(times, 1)[:, 0]
        rows = given[:, STATES.attitude].any(axis=1)
        for name, values in vars(states).items():
            values[rows] = given[rows, getattr(STATES, name)]
        states.attitude[:] /= np.linalg.norm(states.attitude, axis=1, keepdims=True)
        keep_sign(states.attitude)
    return states


def states_of(flat: Array, heading_is_nose: bool, vehicle: VehicleConfig) -> FlatStates:
    """The states for (n, 18) flat outputs."""
    nose = np.array([heading_is_nose], float)
    kernel = Kernel(flatness(), vehicle=pack(vehicle), heading_is_nose=nose)
    states = FlatStates(**kernel.over_rows(len(flat), flat=flat))
    keep_sign(states.attitude)
    return states


def keep_sign(attitudes: Array) -> None:
    """Flip rows of quaternions in place, so that none changes sign against the one before."""
    flipped = np.einsum("ij,ij->i", attitudes[1:], attitudes[:-1]) < 0
    attitudes[1:] *= np.cumprod(np.where(flipped, -1.0, 1.0))[:, None]


def body_axes(force: SX, velocity: SX, heading: SX, heading_is_nose: SX, drag_slope: SX) -> SX:
    """Body axes in which thrust and drag add up to `force`, as a rotation matrix."""
    normal_to_x = force + drag_slope[0] * velocity
    normal_to_y = force + drag_slope[1] * velocity
    level_left = vertcat(-casadi.sin(heading), casadi.cos(heading), 0)
    # A level left axis is singular at 90 degrees of roll; a tilted one only when inverted.
    tilt = quaternion.tilt_to(quaternion.normalised(normal_to_x + normal_to_y))
    left = if_else(heading_is_nose, level_left, quaternion.rotate(tilt, level_left))
    x_axis = quaternion.normalised(cross(left, normal_to_x))
    y_axis = quaternion.normalised(cross(normal_to_y, x_axis))
    return horzcat(x_axis, y_axis, cross(x_axis, y_axis))


@recipe
def flatness() -> casadi.Function:
    """One row of `FlatStates`."""
    flat, heading_is_nose, vehicle = SX.sym("flat", FLAT.size), SX.sym("heading_is_nose"), Vehicle()
    flat_rate = FLAT.join(
        position=flat[FLAT.velocity],
        velocity=flat[FLAT.acceleration],
        acceleration=flat[FLAT.jerk],
        jerk=flat[FLAT.snap],
        heading=flat[FLAT.heading_rate],
        heading_rate=flat[FLAT.heading_acceleration],
    )

    def rate(expression: SX) -> SX:
        change = casadi.jtimes(casadi.vec(expression), flat, flat_rate)
        return casadi.reshape(change, expression.shape)

    velocity = flat[FLAT.velocity]
    # The offset gives exact free fall an attitude.
    force = vehicle.mass * (flat[FLAT.acceleration] + dynamics.UP * (GRAVITY + 1e-9))
    # The drag that sets the attitude grows with the thrust, which depends on the attitude.
    collective = length(force)
    for _ in range(ROUNDS):
        slope = air.drag_slope(air.Flow.of(velocity, collective, vehicle), vehicle)
        rotation = body_axes(force, velocity, flat[FLAT.heading], heading_is_nose, slope)
        airspeed = rotation.T @ velocity
        collective = air.collective_for(dot(rotation[:, 2], force), airspeed, collective, vehicle)
    body_rate = inv_skew(rotation.T @ rate(rotation))
    body_acceleration = rate(body_rate)
    torque = dynamics.torque_for(body_rate, body_acceleration, vehicle)
    torque -= air.torque(airspeed, collective, vehicle)
    return function(
        "flatness",
        {"flat": flat, "heading_is_nose": heading_is_nose, "vehicle": vehicle.vector},
        {
            "attitude": quaternion.from_matrix(rotation),
            "body_rate": body_rate,
            "body_acceleration": body_acceleration,
            "thrusts": dynamics.thrusts_for(collective, torque, vehicle),
        },
    )
