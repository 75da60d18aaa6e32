"""A template that gives collective thrust and body rates, as most learned policies do.

agile-control sim --controller examples/my_rate_controller.py:MyRateController
"""

import numpy as np
from scipy.spatial.transform import Rotation

POSITION_GAIN, VELOCITY_GAIN = 10.0, 5.0  # 1/s^2, 1/s
TILT_GAIN, YAW_GAIN = 8.0, 3.0  # 1/s
RATE_LAG = 0.04  # s; the rate loop lags, so it is given the plan of a moment ahead


class MyRateController:
    def __init__(self, config):
        self.vehicle = config.vehicle

    def update(self, state, reference):
        """Called for each IMU sample."""
        goal, ahead = reference.at(0.0), reference.at(RATE_LAG)
        xyzw = np.array([state.attitude, goal.attitude])[:, [1, 2, 3, 0]]  # ours are wxyz
        body, planned = Rotation.from_quat(xyzw).as_matrix()

        push = POSITION_GAIN * (goal.position - state.position)
        push += VELOCITY_GAIN * (goal.velocity - state.velocity)
        force = body.T @ (ahead.thrusts.sum() * planned[:, 2] + self.vehicle.mass * push)

        # Turn body z towards that force, and the nose towards the plan's.
        x, y, _ = force / max(np.linalg.norm(force), 1e-6)
        turn = [-TILT_GAIN * y, TILT_GAIN * x, YAW_GAIN * body[:, 1] @ planned[:, 0]]
        return {"thrust": force[2], "body_rate": body.T @ planned @ ahead.body_rate + turn}
