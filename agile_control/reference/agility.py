"""A quick estimate of how hard a motion works the vehicle, for use between control ticks."""

import math
from collections.abc import Mapping

import casadi
import numpy as np
from casadi import SX, cross, dot, fabs, fmax, fmin, sqrt, sumsqr, vertcat

from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.model import GRAVITY
from agile_control.core.model.dynamics import UP
from agile_control.core.model.layout import Layout
from agile_control.reference.piecewise import Array

# An `Agility`, for a kernel.
ABILITY = Layout(thrust=1, tilt_acceleration=1, yaw_acceleration=1, drag=1, response_time=1)
_MOST_YAW_LOAD = 2.0  # the controllers give up heading first, so it never outweighs the floor


class Agility:
    """What the rotors can do around hover, with `yaw_share` of their yaw torque."""

    def __init__(self, vehicle: VehicleConfig, yaw_share: float = 1.0) -> None:
        hover, angle = vehicle.hover_thrust, math.radians(vehicle.arm_angle_deg)
        swing = 4 * min(hover - vehicle.thrust_min, vehicle.thrust_max - hover)
        roll, pitch, yaw = vehicle.inertia
        self.thrust = 4 * vehicle.thrust_max / vehicle.mass  # m/s^2
        self.tilt_acceleration = (  # rad/s^2
            swing * vehicle.arm_length * min(math.sin(angle) / roll, math.cos(angle) / pitch)
        )
        self.yaw_acceleration = (  # rad/s^2
            yaw_share * swing * vehicle.torque_coefficient / vehicle.thrust_coefficient / yaw
        )
        self.drag = max(vehicle.drag) / vehicle.mass  # 1/s
        # The time in which it can tilt by a radian and stop, motors included [s].
        self.response_time = 2 / math.sqrt(self.tilt_acceleration) + 2 * vehicle.motor_time_constant
        self.ability = [getattr(self, name) for name in ABILITY.sizes]

    def thrust_at(self, share: float) -> float:
        """Thrust over mass [m/s^2] at a share of the way from hover to full."""
        return GRAVITY + share * (self.thrust - GRAVITY)

    def load(self, motion: Array) -> Array:
        """`load` for many motions (..., 5 orders, 3 axes)."""
        kernel = Kernel(_load(), ability=np.array(self.ability))
        return kernel.over_rows(motion.size // 15, motion=motion)["load"].reshape(motion.shape[:-2])


def load(motion: SX, ability: Mapping[str, SX]) -> SX:
    """The share of the limits that a motion (3 axes, 5 orders) takes: 0 in hover.

    `ability` has the parts of `ABILITY`. Its drag is negative for a motion to be flown backwards.
    """
    force = motion[:, 2] + UP * GRAVITY + ability["drag"] * motion[:, 1]
    above = sqrt(sumsqr(force) + 1e-12) - GRAVITY
    thrusting = fmax(above / (ability["thrust"] - GRAVITY), -above / GRAVITY)
    return fmax(thrusting, turning_load(motion, ability))


def turning_load(motion: SX, ability: Mapping[str, SX]) -> SX:
    """The same for the body rate and the torques alone."""
    _, velocity, acceleration, jerk, snap = casadi.horzsplit(motion)
    most, tilt_acceleration = ability["thrust"], ability["tilt_acceleration"]
    force = acceleration + UP * GRAVITY + ability["drag"] * velocity
    squared = sumsqr(force) + 1e-12
    thrust = sqrt(squared)
    tilt_rate, tilt_change = (
        sqrt(sumsqr(cross(change, force)) / squared + 1e-9) / fmax(thrust, 0.2 * GRAVITY)
        for change in (jerk, snap)
    )
    # The rotors can differ by more when they are further from both their limits.
    room = fmax(fmin(thrust, most - thrust) / fmin(GRAVITY, most - GRAVITY), 0.5)
    # Tilting while the thrust changes takes torque even where there is no snap.
    torque = tilt_change + 2 * tilt_rate * fabs(dot(jerk, force)) / (squared + 1)
    # Holding the heading while the tilt changes its direction takes yaw torque.
    yawing = fabs(force[0] * snap[1] - force[1] * snap[0]) / (squared + thrust * force[2] + 1)
    shares = vertcat(
        tilt_rate / sqrt(tilt_acceleration),
        torque / (room * tilt_acceleration),
        fmin(yawing / (room * ability["yaw_acceleration"]), _MOST_YAW_LOAD),
    )
    return casadi.mmax(shares)


@recipe
def _load() -> casadi.Function:
    given = symbols(motion=15, ability=ABILITY.size)
    share = load(casadi.reshape(given["motion"], 3, 5), ABILITY.split(given["ability"]))
    return function("load", given, {"load": share})
