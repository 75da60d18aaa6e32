"""The estimator's vectors.

The filter works in the body frame as the IMU's keys describe it. The markers' keys describe the
same frame, and the two marker states say how far those descriptions are apart.
"""

from agile_control.core.model.layout import Layout

# The filter's states: the size of each in the mean, and in the error. A rotation is a quaternion
# in the mean, and in the error a rotation vector that is applied after it.
_STATES = {
    "position": (3, 3),  # m, world
    "attitude": (4, 3),  # body to world
    "velocity": (3, 3),  # m/s, world
    "gyro_bias": (3, 3),  # rad/s, body
    "accel_bias": (3, 3),  # m/s^2, body
    "marker_offset": (3, 3),  # m, body: the origin of the markers' body frame
    "marker_turn": (4, 3),  # from the markers' body frame to the IMU's
    "gyro_lag": (1, 1),  # s by which the gyro, and so the attitude, trails the accelerometer
    "delay": (1, 1),  # s, from a pose's capture to its stamp, less the accelerometer's own delay
}
MEAN = Layout(**{name: sizes[0] for name, sizes in _STATES.items()})
ERROR = Layout(**{name: sizes[1] for name, sizes in _STATES.items()})

# The mean at the present, and the turn [rad, world] by which poses corrected it in this tick.
ESTIMATE = Layout(**MEAN.sizes, missed_turn=3)

MOTION = Layout(position=3, attitude=4, velocity=3)
# A checked IMU sample; see `inertial.Sample`.
SAMPLE = Layout(
    time=1, accel=3, gyro=3, expected=3, surplus=3, accel_noise=1, gyro_noise=1, track=MOTION.size
)
# The readings without their vibration, and the rotors' specific thrust [m/s^2] if it is measured.
SMOOTHED = Layout(accel=3, gyro=3, thrust=1, has_thrust=1)
# A pose as the mocap sent it, with its time on the IMU's clock [s] and that time's variance.
POSE = Layout(time=1, time_variance=1, position=3, attitude=4)
