"""The estimator's vectors. Those of the filter hold at the last pose, not at the present."""

from agile_control.model.layout import Layout

# The filter's states: the size of each in the mean, and in the error. A rotation is a quaternion
# in the mean and a rotation vector in the error.
_STATES = {
    "position": (3, 3),  # m, world
    "attitude": (4, 3),  # body to world; its error is in the world frame
    "velocity": (3, 3),  # m/s, world
    "gyro_bias": (3, 3),  # rad/s, body
    "accel_bias": (3, 3),  # m/s^2, body
    "delay": (1, 1),  # s, from a pose's capture to its stamp
}
MEAN = Layout(**{name: sizes[0] for name, sizes in _STATES.items()})
ERROR = Layout(**{name: sizes[1] for name, sizes in _STATES.items()})

# The mean at the present, and the turn [rad, world] by which poses corrected it in this tick.
ESTIMATE = Layout(**MEAN.sizes, missed_turn=3)

MOTION = Layout(position=3, attitude=4, velocity=3)
# A checked IMU sample; see `inertial.Sample`.
SAMPLE = Layout(time=1, accel=3, gyro=3, accel_doubt=1, gyro_doubt=1, track=MOTION.size)
# A pose as the mocap sent it, with its time on the IMU's clock [s] and that time's variance.
POSE = Layout(time=1, time_variance=1, position=3, attitude=4)
