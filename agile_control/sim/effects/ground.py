"""Contact with the floor, through four sprung feet and four rotor tips, for a vehicle of any size.

The floor lies a leg's length down, so that a resting vehicle's centre of gravity is at z = 0.
"""

from types import SimpleNamespace

from casadi import SX, cross, dot, fabs, fmax, fmin, if_else, mmax, norm_2, sqrt, vertcat

from agile_control.core.model import GRAVITY, quaternion
from agile_control.core.model.vehicle import Vehicle
from agile_control.sim.effects.situation import CORNERS, UP, Situation, Wrench

LEG_FREQUENCY = 50.0  # rad/s of bouncing, critically damped
LEG_TRAVEL = GRAVITY / LEG_FREQUENCY**2  # m: the feet touch at this height, and rest at zero
FRICTION = 0.8
TABLE_HALF_WIDTH, TABLE_THICKNESS = 0.5, 0.2  # m
RAMP_HALF_LENGTH = 0.5  # m
# In radii of gyration. Rocking stays slow enough for RK4 at 100 Hz, as the tips are softer.
STANCE, LEG, TIP_REACH, TIP_HEIGHT = 1.5, 0.6, 2.5, 0.5
TIP_SHARE = 0.3  # of a foot's stiffness


def leg_length(vehicle: Vehicle) -> SX:
    """From the centre of gravity down to the feet [m]."""
    return LEG * sqrt(fmin(vehicle.inertia[0], vehicle.inertia[1]) / vehicle.mass)


def height_above_floor(position: SX, surroundings: SimpleNamespace) -> SX:
    """[m] above where the vehicle would rest: on the floor, its slope or the table."""
    away, table = position[:2] - surroundings.floor_origin, surroundings.table_height
    over_table = (mmax(fabs(away)) < TABLE_HALF_WIDTH) * (position[2] > table - TABLE_THICKNESS)
    ramp = surroundings.floor_slope * fmin(fmax(away[0], -RAMP_HALF_LENGTH), RAMP_HALF_LENGTH)
    floor = ramp + if_else(over_table, table, 0)
    return (position[2] - floor) * _normal(position, surroundings)[2]


def _normal(position: SX, surroundings: SimpleNamespace) -> SX:
    on_ramp = fabs(position[0] - surroundings.floor_origin[0]) < RAMP_HALF_LENGTH
    return quaternion.normalised(vertcat(-surroundings.floor_slope * on_ramp, 0, 1))


def contact(now: Situation) -> Wrench:
    """The floor's push on each foot and rotor tip."""
    vehicle, rotation = now.vehicle, quaternion.to_matrix(now.attitude)
    across, along = (sqrt(vehicle.inertia[axis] / vehicle.mass) for axis in (0, 1))
    leg = leg_length(vehicle)
    force, torque = SX.zeros(3), SX.zeros(3)
    for reach, up, share in ((STANCE, -leg, 1.0), (TIP_REACH, TIP_HEIGHT / LEG * leg, TIP_SHARE)):
        for forward, left in CORNERS:
            point = vertcat(forward * reach * along, left * reach * across, up)
            place = now.position + rotation @ point
            height = height_above_floor(place, now.surroundings) + leg
            normal = _normal(place, now.surroundings)
            velocity = now.velocity + rotation @ cross(now.body_rate, point)
            push = share * vehicle.mass / 4 * rotation.T @ _push(height, velocity, normal)
            force, torque = force + push, torque + cross(point, push)
    return Wrench(force, torque)


def _push(height: SX, velocity: SX, normal: SX) -> SX:
    """On one point, for each kilogram that it carries [m/s^2, world]."""
    compression, rising = fmax(LEG_TRAVEL - height, 0), dot(velocity, normal)
    # Damping fades in with the compression, so that the force has no step for an IMU to miss.
    damping = 2 * LEG_FREQUENCY * fmin(compression / LEG_TRAVEL, 1)
    pressure = fmax(LEG_FREQUENCY**2 * compression - damping * rising, 0)
    # The second term is static friction, without which the vehicle would creep down a slope.
    hold = -LEG_FREQUENCY * (velocity - rising * normal) + GRAVITY * (UP - normal[2] * normal)
    return pressure * normal + hold * fmin(1, FRICTION * pressure / (norm_2(hold) + 1e-9))
