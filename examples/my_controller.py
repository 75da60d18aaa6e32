"""A template for a controller of your own: PD on position, then on attitude, around the plan.

agile-control sim --controller examples/my_controller.py:MyController
"""

import numpy as np

POSITION_GAIN, VELOCITY_GAIN = 14.0, 6.0  # 1/s^2, 1/s
ATTITUDE_GAIN = np.array([120.0, 120.0, 20.0])  # 1/s^2
RATE_GAIN = np.array([18.0, 18.0, 8.0])  # 1/s


def rotation(attitude):
    """The matrix of a wxyz quaternion. Its columns are the body's axes in the world frame."""
    w, x, y, z = attitude.tolist()
    return 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
        ]
    )


class MyController:
    def __init__(self, config):
        self.vehicle = vehicle = config.vehicle
        angle = np.radians(vehicle.arm_angle_deg)
        x, y = vehicle.arm_length * np.cos(angle), vehicle.arm_length * np.sin(angle)
        k = vehicle.torque_coefficient / vehicle.thrust_coefficient
        # The rotors are front left, front right, rear right and rear left.
        self.mixer = np.linalg.inv([[1, 1, 1, 1], [y, -y, -y, y], [-x, -x, x, x], [k, -k, k, -k]])

    def update(self, state, reference):
        """Called for each IMU sample. Returns the four rotors' thrusts [N]."""
        vehicle, goal = self.vehicle, reference.at(0.0)
        body, planned = rotation(state.attitude), rotation(goal.attitude)

        # The planned thrusts already carry the weight, the drag and the turn.
        push = POSITION_GAIN * (goal.position - state.position)
        push += VELOCITY_GAIN * (goal.velocity - state.velocity)
        force = goal.thrusts.sum() * planned[:, 2] + vehicle.mass * push

        # Turn body z towards that force, and the nose towards the plan's.
        x, y, _ = body.T @ force / max(np.linalg.norm(force), 1e-6)
        error = [-y, x, body[:, 1] @ planned[:, 0]]
        rate_error = body.T @ planned @ goal.body_rate - state.body_rate
        torque = vehicle.inertia * (ATTITUDE_GAIN * error + RATE_GAIN * rate_error)

        # The motors lag, so they are given the plan of a moment ahead.
        ahead = reference.at(vehicle.motor_time_constant).thrusts
        return ahead + self.mixer @ [force @ body[:, 2] - goal.thrusts.sum(), *torque]
