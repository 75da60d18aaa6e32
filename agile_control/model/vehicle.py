"""The vehicle's parameters as one vector, so that changing them never recompiles."""

import math
from typing import Any

import numpy as np
from casadi import SX, vertcat
from numpy.typing import NDArray

SIZE = 19
MASS, THRUST_MIN, THRUST_MAX = 0, 8, 9  # their places in the vector


class Vehicle:
    """Symbolic parameters, named and in units as in the `vehicle` configuration section."""

    def __init__(self, vector: SX | None = None) -> None:
        self.vector = SX.sym("vehicle", SIZE) if vector is None else vector
        p = self.vector
        self.mass, self.inertia = p[0], p[1:4]
        self.arm_x, self.arm_y = p[4], p[5]
        self.thrust_coefficient, self.torque_coefficient = p[6], p[7]
        self.thrust_min, self.thrust_max = p[8], p[9]
        self.drag, self.lift = p[10:13], p[13]
        self.motor_time_constant, self.rotor_inertia = p[14], p[15]
        self.centre_of_gravity = p[16:19]

    def replace(self, **changes: SX) -> "Vehicle":
        """The same vehicle with some parameters changed."""
        parameters = vars(self) | changes
        return Vehicle(vertcat(*(parameters[name] for name in vars(self) if name != "vector")))


def pack(vehicle: Any) -> NDArray[np.float64]:
    """The values for `Vehicle.vector`, from a `vehicle` configuration section."""
    angle = math.radians(vehicle.arm_angle_deg)
    return np.array(
        [
            vehicle.mass,
            *vehicle.inertia,
            vehicle.arm_length * math.cos(angle),
            vehicle.arm_length * math.sin(angle),
            vehicle.thrust_coefficient,
            vehicle.torque_coefficient,
            vehicle.thrust_min,
            vehicle.thrust_max,
            *vehicle.drag,
            vehicle.lift,
            vehicle.motor_time_constant,
            vehicle.rotor_inertia,
            *vehicle.centre_of_gravity,
        ]
    )
