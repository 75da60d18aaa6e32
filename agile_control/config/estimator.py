"""How the sensors are mounted, and how far the estimator trusts them."""

from typing import Literal

from agile_control.core.keys import Section, Vector3, key

ZERO = (0.0, 0.0, 0.0)


class EstimatorConfig(Section):
    """Rotations are roll, pitch and yaw about the body's fixed x, y and z axes, in that order."""

    imu_rotation_deg: Vector3 = key(ZERO, "deg", "Roll, pitch and yaw of the IMU in the body.")
    imu_position: Vector3 = key(ZERO, "m", "Of the IMU from the centre of gravity, body frame.")
    marker_rotation_deg: Vector3 = key(
        ZERO, "deg", "Roll, pitch and yaw of the mocap's rigid body in the body."
    )
    marker_position: Vector3 = key(
        ZERO, "m", "Of the mocap's rigid body from the centre of gravity, body frame."
    )
    mounting_sigma: float = key(
        0.02, "m", "Uncertainty of those positions, refined in flight; 0 fixes them.", ge=0, le=0.1
    )
    mounting_sigma_deg: float = key(3.0, "deg", "The same for those rotations.", ge=0, le=10)
    imu_delay: float = key(
        0.0, "s", "By which the board's filters delay the IMU's readings.", ge=0, le=0.02
    )
    mocap_up_axis: Literal["z", "y"] = key("z", "", "The mocap world's axis that points up.")
    mocap_scale: float = key(1.0, "m", "The mocap's unit; 0.001 for millimetres.", gt=0, le=1000)
    mocap_delay: float = key(
        0.0, "s", "From a pose's capture to its stamp, or arrival if unstamped.", ge=-0.05, le=0.1
    )
    mocap_delay_sigma: float = key(
        0.01, "s", "Uncertainty of `mocap_delay`, refined in flight; 0 fixes it.", ge=0, le=0.05
    )
    position_noise: float = key(0.001, "m", "Of one pose, on each axis.", ge=1e-5, le=0.1)
    attitude_noise_deg: float = key(0.2, "deg", "Of one pose, about each axis.", ge=1e-3, le=10)
    accel_noise: float = key(
        0.02, "m/s^2/sqrt(Hz)", "Least density; more is measured.", gt=0, le=10
    )
    gyro_noise: float = key(0.001, "rad/s/sqrt(Hz)", "Least density; more is measured.", gt=0, le=1)
    imu_scale_error: float = key(
        0.005, "", "Share of a reading that is in doubt: gain and alignment.", ge=0, le=0.2
    )
    accel_bias_sigma: float = key(0.2, "m/s^2", "Uncertainty of the bias at start.", ge=0, le=5)
    gyro_bias_sigma: float = key(0.02, "rad/s", "Uncertainty of the bias at start.", ge=0, le=1)
    accel_bias_walk: float = key(0.003, "m/s^2/sqrt(s)", "Drift of the bias.", ge=0, le=1)
    gyro_bias_walk: float = key(0.0001, "rad/s/sqrt(s)", "Drift of the bias.", ge=0, le=1)
    notch_width: float = key(
        20.0, "Hz", "Of the notch at each rotor's speed; 0 leaves the vibration in.", ge=0, le=100
    )
    accel_range: float = key(156.9, "m/s^2", "Where the accelerometer clips.", ge=15)
    gyro_range: float = key(34.9, "rad/s", "Where the gyro clips.", ge=1)
    position_gate: float = key(
        0.01, "m", "A pose that jumps this far beyond the uncertainty is rejected.", gt=0
    )
    attitude_gate_deg: float = key(5.0, "deg", "The same for its attitude.", gt=0, le=180)
    reacquire_after: float = key(
        0.5, "s", "Steady poses that are still rejected after this are believed.", ge=0.1, le=10
    )
