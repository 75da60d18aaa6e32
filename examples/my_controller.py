"""A template for a controller of your own: PD on position, then on attitude, around the plan.

agile-control sim --controller examples/my_controller.py:MyController
"""

import numpy as np
from scipy.spatial.transform import Rotation

POSITION_GAIN, VELOCITY_GAIN = 14.0, 6.0  # 1/s^2, 1/s
ATTITUDE_GAIN = np.array([120.0, 120.0, 20.0])  # 1/s^2
RATE_GAIN = np.array([18.0, 18.0, 8.0])  # 1/s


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
        xyzw = np.array([state.attitude, goal.attitude])[:, [1, 2, 3, 0]]  # ours are wxyz
        body, planned = Rotation.from_quat(xyzw).as_matrix()

        # The planned thrusts already carry the weight, the drag and the turn.
        push = POSITION_GAIN * (goal.position - state.position)
        push += VELOCITY_GAIN * (goal.velocity - state.velocity)
        force = goal.thrusts.sum() * planned[:, 2] + vehicle.mass * push

        # Turn body z towards that force, and the nose towards the plan's.
        error = np.cross([0, 0, 1], body.T @ force) / max(np.linalg.norm(force), 1e-6)
        error[2] = body[:, 1] @ planned[:, 0]
        rate_error = body.T @ planned @ goal.body_rate - state.body_rate
        torque = vehicle.inertia * (ATTITUDE_GAIN * error + RATE_GAIN * rate_error)

        # The motors lag, so they are given the plan of a moment ahead.
        ahead = reference.at(vehicle.motor_time_constant).thrusts
        return ahead + self.mixer @ [force @ body[:, 2] - goal.thrusts.sum(), *torque]
