"""The estimator's vectors.

The filter works in the body frame as the IMU's keys describe it. The markers' keys describe the
same frame, and the two marker states say how far those descriptions are apart.
"""

from agile_control.core.model.layout import Layout

# The filter's states, as they are in its error.
ERROR = Layout(
    position=3,  # m, world
    attitude=3,  # body to world
    velocity=3,  # m/s, world
    gyro_bias=3,  # rad/s, body
    accel_bias=3,  # m/s^2, body
    gyro_gain=3,  # the share of each reading that is too much
    accel_gain=1,  # the same along the thrust, of what exceeds gravity
    marker_offset=3,  # m, body: the origin of the markers' body frame
    marker_turn=3,  # from the markers' body frame to the IMU's
    gyro_lag=1,  # s by which the gyro, and so the attitude, trails the accelerometer
    slip=1,  # s, the part of the next that has come since the start, by steps and drift
    delay=1,  # s, from a pose's capture to its stamp, less the accelerometer's own delay
    clock_rate=1,  # s a second by which the poses' clock gains, and so that delay grows
    latency=1,  # s, from a pose's capture to its arrival, less the same
    # How the force that the IMU feels departs from the vehicle's file; see `sensors.imu.force`.
    thrust_axis=2,  # rad, about x and y of the markers' body frame
    centre=3,  # m, body: the centre of gravity
    gain=1,  # of the thrust
    drag=2,  # 1/s, edgewise and axial
    rotor_drag=2,  # 1/s for each hover speed by which the rotors turn faster
    body_drag=1,  # 1/m
    lift=1,  # 1/m
    gust=3,  # m/s^2, world: all other force, which soon passes
)
# In the mean a rotation is a quaternion. Its error is a rotation vector that is applied after it.
MEAN = Layout(**ERROR.sizes | {"attitude": 4, "marker_turn": 4})

# The mean up to `delay`, at the present, and the turn [rad, world] that poses gave it in this tick.
SENSED = Layout(
    **{name: size for name, size in MEAN.sizes.items() if MEAN.starts[name] <= MEAN.delay}
)
ESTIMATE = Layout(**SENSED.sizes, missed_turn=3)

MOTION = Layout(position=3, attitude=4, velocity=3)
# A checked IMU sample; see `inertial.Sample`.
SAMPLE = Layout(
    time=1,
    accel=3,
    gyro=3,
    expected=3,
    surplus=3,
    thrust=1,
    accel_noise=1,
    gyro_noise=1,
    track=MOTION.size,
)
# The readings without their vibration, and the rotors' specific thrust [m/s^2] if it is measured.
SMOOTHED = Layout(accel=3, gyro=3, thrust=1, has_thrust=1)
# What the last poses showed. The first three are of position and attitude, three axes each.
# `coasted` is the time [s] since a position was fused, and `unshown` [m] what the state has been
# corrected by since then and the estimate has yet to be. The `forces` are `ekf.FORCES`.
RECENT = Layout(
    lean=6, innovation=6, change=6, scatter=2, count=1, time=1, coasted=1, unshown=3, forces=6
)
# Integrals since the force was last weighed: of 1, the specific force, its noise, the rotors'
# specific thrust, the body's velocity and the products of its rates. And the rate at that time.
SUMS = Layout(time=1, force=3, noise=1, thrust=1, flow=3, squares=6, first_rate=3)
# A pose as the mocap sent it, with its time on the IMU's clock [s] and that time's variance.
POSE = Layout(time=1, time_variance=1, position=3, attitude=4)
