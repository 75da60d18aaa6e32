"""The simulated sensors. The `lab` world adds its errors to these."""

from typing import Literal

from agile_control.core.keys import Section, key


class SensorsConfig(Section):
    """Noise is the standard deviation of one sample on one axis. No controller sees these keys."""

    accel_noise: float = key(0.1, "m/s^2", "White noise.", ge=0, le=50)
    gyro_noise: float = key(0.005, "rad/s", "White noise.", ge=0, le=5)
    accel_bias: float = key(0.1, "m/s^2", "Spread of the bias, drawn once a run.", ge=0, le=5)
    gyro_bias: float = key(0.01, "rad/s", "Spread of the bias, drawn once a run.", ge=0, le=1)
    accel_vibration: float = key(
        1.5, "m/s^2", "Amplitude from each rotor at full speed, once a turn.", ge=0, le=100
    )
    gyro_vibration: float = key(0.03, "rad/s", "The same on the gyro.", ge=0, le=5)
    rotor_speed_noise: float = key(0.003, "", "White noise, as a share of the speed.", ge=0, le=0.2)
    position_noise: float = key(0.001, "m", "White noise of a pose.", ge=0, le=0.1)
    attitude_noise_deg: float = key(0.2, "deg", "White noise of a pose.", ge=0, le=10)
    position_drift: float = key(0.0, "m/sqrt(s)", "Random walk of odometry.", ge=0, le=1)
    heading_drift_deg: float = key(0.0, "deg/sqrt(s)", "The same for its heading.", ge=0, le=10)
    mocap_rate: float = key(400.0, "Hz", "Poses a second.", ge=10, le=2000)
    mocap_latency: float = key(0.0, "s", "From a pose's capture to its arrival.", ge=0, le=0.2)
    mocap_stamps: Literal["capture", "arrival", "none"] = key(
        "capture", "", "The moment that a pose's stamp gives."
    )
    mocap_clock_offset: float = key(
        0.0, "s", "How far the mocap computer's clock is ahead.", ge=-4e9, le=4e9
    )
    mocap_clock_gain: float = key(0.0, "", "Seconds that it gains in each.", ge=-0.01, le=0.01)
