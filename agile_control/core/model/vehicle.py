"""The vehicle's parameters as one vector, so that changing them never recompiles."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from casadi import SX, sqrt, vertcat
from numpy.typing import NDArray

from agile_control.core.model.layout import Layout

VEHICLE = Layout(
    mass=1,
    inertia=3,
    arm_x=1,
    arm_y=1,
    thrust_coefficient=1,
    torque_coefficient=1,
    thrust_min=1,
    thrust_max=1,
    drag=3,
    lift=1,
    rotor_drag=3,
    body_drag=3,
    wake_loss=2,
    rotor_moment=2,
    wake_moment=2,
    body_moment=2,
    motor_time_constant=1,
    rotor_inertia=1,
    centre_of_gravity=3,
)


class Vehicle:
    """Symbolic parameters, named and in units as in the `vehicle` configuration section."""

    def __init__(self, vector: SX | None = None) -> None:
        self.vector = SX.sym("vehicle", VEHICLE.size) if vector is None else vector

    def __getattr__(self, name: str) -> SX:
        return self.vector[getattr(VEHICLE, name)]

    def replace(self, **changes: SX) -> "Vehicle":
        """The same vehicle with some parameters changed."""
        return Vehicle(VEHICLE.join(**VEHICLE.split(self.vector) | changes))

    def turning_slower(self, factors: SX) -> "Vehicle":
        """The same vehicle, if its rotors turn it so many times less readily about each axis.

        A flat body's yaw inertia goes with the other two. The rest is put down to the propellers.
        """
        yaw = sqrt(factors[0] * factors[1])
        return self.replace(
            inertia=self.inertia * vertcat(factors[:2], yaw),
            torque_coefficient=self.torque_coefficient * yaw / factors[2],
            rotor_inertia=self.rotor_inertia * yaw / factors[2],
        )


def pack(vehicle: Any) -> NDArray[np.float64]:
    """The values for `Vehicle.vector`, from a `vehicle` configuration section."""
    return _packed(vehicle).copy()


@lru_cache(maxsize=16)  # a live change asks for it many times within one tick
def _packed(vehicle: Any) -> NDArray[np.float64]:
    angle = math.radians(vehicle.arm_angle_deg)
    arms = {
        "arm_x": vehicle.arm_length * math.cos(angle),
        "arm_y": vehicle.arm_length * math.sin(angle),
    }
    keys = {name: getattr(vehicle, name) for name in VEHICLE.sizes if name not in arms}
    return VEHICLE.pack(**keys, **arms)
