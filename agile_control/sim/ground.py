"""Contact with the floor at z = 0, as accelerations, so that it suits a vehicle of any size."""

from casadi import SX, cross, fmax, fmin, norm_2, vertcat

from agile_control.model import GRAVITY, quaternion
from agile_control.model.dynamics import UP

LEG_FREQUENCY = 50.0  # rad/s, critically damped; RK4 resolves it at 100 Hz
LEG_TRAVEL = GRAVITY / LEG_FREQUENCY**2  # m: the legs touch at this height, and rest at zero
FRICTION = 0.8


def contact(position: SX, attitude: SX, velocity: SX, body_rate: SX) -> tuple[SX, SX]:
    """What the floor adds: acceleration [m/s^2, world] and angular acceleration [rad/s^2, body]."""
    stiffness, damping = LEG_FREQUENCY**2, 2 * LEG_FREQUENCY
    compression = fmax(LEG_TRAVEL - position[2], 0)
    # Damping fades in with the compression, so that the force has no step for an IMU to miss.
    engaged = fmin(compression / LEG_TRAVEL, 1)
    normal = fmax(stiffness * compression - engaged * damping * velocity[2], 0)
    grip = fmin(damping, FRICTION * normal / (norm_2(velocity[:2]) + 1e-9))
    towards_level = cross(UP, quaternion.unrotate(attitude, UP))
    righting = fmin(normal / GRAVITY, 1) * (stiffness * towards_level - damping * body_rate)
    return vertcat(-grip * velocity[:2], normal), righting
