"""Where the IMU and the markers sit on the body, and how the mocap's world lies in ours."""

import math

import numpy as np
from casadi import SX
from transforms3d.euler import euler2quat

from agile_control.config.estimator import EstimatorConfig
from agile_control.messages import Array
from agile_control.model import quaternion

Y_UP_DEG = (90.0, 0.0, 0.0)


class Mounting:
    """The mounting keys of the `estimator` section as symbols. Rotations are quaternions."""

    def __init__(self) -> None:
        self.vector = p = SX.sym("mounting", 19)
        self.imu_rotation, self.imu_position = p[0:4], p[4:7]
        self.marker_rotation, self.marker_position = p[7:11], p[11:14]
        self.mocap_rotation, self.mocap_scale = p[14:18], p[18]

    def body_attitude(self, pose: SX) -> SX:
        """The body's attitude from a mocap position and quaternion."""
        markers = quaternion.multiply(self.mocap_rotation, quaternion.normalised(pose[3:]))
        return quaternion.multiply(markers, quaternion.conjugate(self.marker_rotation))

    def body_position(self, pose: SX, attitude: SX) -> SX:
        """The centre of gravity [m, world] from that pose, given the body's attitude."""
        markers = quaternion.rotate(self.mocap_rotation, pose[:3] * self.mocap_scale)
        return markers - quaternion.rotate(attitude, self.marker_position)


def pack(config: EstimatorConfig) -> Array:
    """The values for `Mounting.vector`."""
    return np.array(
        [
            *rotation(config.imu_rotation_deg),
            *config.imu_position,
            *rotation(config.marker_rotation_deg),
            *config.marker_position,
            *rotation(Y_UP_DEG if config.mocap_up_axis == "y" else (0.0, 0.0, 0.0)),
            config.mocap_scale,
        ]
    )


def rotation(angles_deg: tuple[float, float, float]) -> Array:
    """The quaternion of a roll, pitch and yaw."""
    return np.asarray(euler2quat(*map(math.radians, angles_deg)))
