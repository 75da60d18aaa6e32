"""A quick estimate of how hard a motion works the vehicle, for use between control ticks."""

import math

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.model import GRAVITY
from agile_control.reference.piecewise import Array

_GRAVITY_VECTOR = np.array([0.0, 0.0, GRAVITY])
_MOST_YAW_LOAD = 2.0  # the controllers give up heading first, so it never outweighs the floor


class Agility:
    """What the rotors can do around hover."""

    def __init__(self, vehicle: VehicleConfig) -> None:
        hover, angle = vehicle.hover_thrust, math.radians(vehicle.arm_angle_deg)
        swing = 4 * min(hover - vehicle.thrust_min, vehicle.thrust_max - hover)
        roll, pitch, yaw = vehicle.inertia
        self.thrust = 4 * vehicle.thrust_max / vehicle.mass  # m/s^2
        self.tilt_acceleration = (  # rad/s^2
            swing * vehicle.arm_length * min(math.sin(angle) / roll, math.cos(angle) / pitch)
        )
        self.yaw_acceleration = (  # rad/s^2
            swing * vehicle.torque_coefficient / vehicle.thrust_coefficient / yaw
        )
        self.drag = max(vehicle.drag) / vehicle.mass  # 1/s
        # The time in which it can tilt by a radian and stop, motors included [s].
        self.response_time = 2 / math.sqrt(self.tilt_acceleration) + 2 * vehicle.motor_time_constant

    def thrust_at(self, share: float) -> float:
        """Thrust over mass [m/s^2] at a share of the way from hover to full."""
        return GRAVITY + share * (self.thrust - GRAVITY)

    def load(self, motion: Array, drag: float) -> Array:
        """The share of the limits that flat outputs (..., 5 orders, 3 axes) take: 0 in hover.

        `drag` [1/s] is the vehicle's, or its negative for a motion that will be flown backwards.
        """
        force = motion[..., 2, :] + _GRAVITY_VECTOR + drag * motion[..., 1, :]
        squared = np.einsum("...i,...i", force, force) + 1e-12
        changes = motion[..., 3:, :]
        along = np.einsum("...ki,...i->...k", changes, force)
        across = np.einsum("...ki,...ki->...k", changes, changes) - along**2 / squared[..., None]
        thrust = np.sqrt(squared)
        tilting = np.sqrt(np.abs(across)) / np.maximum(thrust, 0.2 * GRAVITY)[..., None]
        # The rotors can differ by more when they are further from both their limits.
        room = np.minimum(thrust, self.thrust - thrust) / min(GRAVITY, self.thrust - GRAVITY)
        room = np.maximum(room, 0.5)
        # Tilting while the thrust changes takes torque even where there is no snap.
        torque = tilting[..., 1] + 2 * tilting[..., 0] * np.abs(along[..., 0]) / (squared + 1)
        # Holding the heading while the tilt changes its direction takes yaw torque.
        snap = motion[..., 4, :]
        swirl = np.abs(force[..., 0] * snap[..., 1] - force[..., 1] * snap[..., 0])
        yawing = swirl / (squared + thrust * force[..., 2] + 1)
        shares = [
            (thrust - GRAVITY) / (self.thrust - GRAVITY),
            1 - thrust / GRAVITY,
            tilting[..., 0] / math.sqrt(self.tilt_acceleration),
            torque / (room * self.tilt_acceleration),
            np.minimum(yawing / (room * self.yaw_acceleration), _MOST_YAW_LOAD),
        ]
        return np.asarray(np.maximum.reduce(shares))
