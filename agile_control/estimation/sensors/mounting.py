"""Where the IMU and the markers sit on the body, and how the mocap's world lies in ours."""

import numpy as np
from casadi import SX

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Array
from agile_control.core.model import quaternion
from agile_control.core.model.layout import Layout

Y_UP_DEG = (90.0, 0.0, 0.0)
MOUNTING = Layout(
    imu_rotation=4,
    imu_position=3,
    marker_rotation=4,
    marker_position=3,
    mocap_rotation=4,
    mocap_scale=1,
)

_from_angles = quaternion.on_numbers(quaternion.from_angles, 3)


class Mounting:
    """The mounting keys of the `estimator` section as symbols. Rotations are quaternions."""

    def __init__(self) -> None:
        self.vector = p = SX.sym("mounting", MOUNTING.size)
        self.imu_rotation, self.imu_position = p[MOUNTING.imu_rotation], p[MOUNTING.imu_position]
        self.marker_rotation = p[MOUNTING.marker_rotation]
        self.marker_position = p[MOUNTING.marker_position]
        self.mocap_rotation, self.mocap_scale = p[MOUNTING.mocap_rotation], p[MOUNTING.mocap_scale]

    def body_attitude(self, seen: SX) -> SX:
        """The body's attitude from a quaternion as the mocap sent it."""
        markers = quaternion.multiply(self.mocap_rotation, quaternion.normalised(seen))
        return quaternion.multiply(markers, quaternion.conjugate(self.marker_rotation))

    def body_position(self, seen: SX, attitude: SX) -> SX:
        """The centre of gravity [m, world] from such a position, given the body's attitude."""
        markers = quaternion.rotate(self.mocap_rotation, seen * self.mocap_scale)
        return markers - quaternion.rotate(attitude, self.marker_position)


def pack(config: EstimatorConfig) -> Array:
    """The values for `Mounting.vector`."""
    return MOUNTING.pack(
        imu_rotation=rotation(config.imu_rotation_deg),
        imu_position=config.imu_position,
        marker_rotation=rotation(config.marker_rotation_deg),
        marker_position=config.marker_position,
        mocap_rotation=rotation(Y_UP_DEG if config.mocap_up_axis == "y" else (0.0, 0.0, 0.0)),
        mocap_scale=config.mocap_scale,
    )


def rotation(angles_deg: tuple[float, float, float]) -> Array:
    """The quaternion of a roll, pitch and yaw."""
    return _from_angles(np.radians(angles_deg))
