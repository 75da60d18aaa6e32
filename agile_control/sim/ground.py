"""Contact with the floor at z = 0, through four sprung feet that suit a vehicle of any size."""

from casadi import SX, cross, fmax, fmin, norm_2, sqrt, vertcat

from agile_control.model import GRAVITY, quaternion
from agile_control.model.dynamics import FORWARD_SIDE, LEFT_SIDE
from agile_control.model.vehicle import Vehicle

LEG_FREQUENCY = 50.0  # rad/s of bouncing, critically damped
LEG_TRAVEL = GRAVITY / LEG_FREQUENCY**2  # m: the feet touch at this height, and rest at zero
STANCE = 1.5  # radii of gyration, near the rotors; it keeps rocking slow enough for RK4 at 100 Hz
FRICTION = 0.8


def contact(
    position: SX, attitude: SX, velocity: SX, body_rate: SX, vehicle: Vehicle
) -> tuple[SX, SX]:
    """The floor's force [N] and torque [N m], both in the body frame."""
    rotation = quaternion.to_matrix(attitude)
    across, along = (STANCE * sqrt(vehicle.inertia[axis] / vehicle.mass) for axis in (0, 1))
    force, torque = SX.zeros(3), SX.zeros(3)
    for corner in range(4):
        foot = vertcat(FORWARD_SIDE[corner] * along, LEFT_SIDE[corner] * across, 0)
        height = position[2] + rotation[2, :] @ foot
        push = _push(height, velocity + rotation @ cross(body_rate, foot))
        on_foot = vehicle.mass / 4 * rotation.T @ push
        force, torque = force + on_foot, torque + cross(foot, on_foot)
    return force, torque


def _push(height: SX, velocity: SX) -> SX:
    """On one foot, for each kilogram that it carries [m/s^2, world]."""
    compression = fmax(LEG_TRAVEL - height, 0)
    # Damping fades in with the compression, so that the force has no step for an IMU to miss.
    damping = 2 * LEG_FREQUENCY * fmin(compression / LEG_TRAVEL, 1)
    normal = fmax(LEG_FREQUENCY**2 * compression - damping * velocity[2], 0)
    grip = fmin(LEG_FREQUENCY, FRICTION * normal / (norm_2(velocity[:2]) + 1e-9))
    return vertcat(-grip * velocity[:2], normal)
