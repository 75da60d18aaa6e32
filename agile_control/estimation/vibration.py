"""Measures the IMU's vibration, and says when it is high."""

import numpy as np

from agile_control.messages import Array

# Healthy racing vehicles show 4 to 7 m/s^2 in a hover, and 27 to 45 at full throttle.
HIGH_ACCEL_VIBRATION, HIGH_GYRO_VIBRATION = 50.0, 0.5  # m/s^2, rad/s
HIGH_HOVER_VIBRATION = 10.0  # m/s^2
HIGH_CLIPPING = 0.01  # of the samples
CUTOFF = 30.0  # Hz; above this a reading is vibration and not flight


def vibration_rms(readings: Array, rate: float) -> float:
    """What `State` gives in flight, for evenly spaced rows of three axes at `rate` [Hz]."""
    from scipy.signal import butter, sosfilt

    sound = readings[np.isfinite(readings).all(axis=1)]
    if not len(sound):
        return 0.0
    high_pass = butter(2, min(CUTOFF, 0.45 * rate), "highpass", fs=rate, output="sos")
    return float(np.sqrt(np.mean(sosfilt(high_pass, sound - sound[0], axis=0) ** 2, axis=0)).max())


def vibration_warning(accel: float, gyro: float, clipping: float, load: float = 1.0) -> str:
    """Words for a vibration or clipping that is high, else empty. The words hold no figure.

    The arguments are as in `State`. Vibration grows with the thrust, so `load` is the thrust over
    the weight.
    """
    if clipping > HIGH_CLIPPING:
        return "the IMU clips: mount the board more softly, or widen the sensor's range"
    if accel > min(HIGH_HOVER_VIBRATION * max(load, 1.0) ** 2, HIGH_ACCEL_VIBRATION):
        return "the accelerometer's vibration is high: check the propellers and the board's mounts"
    if gyro > HIGH_GYRO_VIBRATION:
        return "the gyro's vibration is high: check the propellers and the board's gyro filters"
    return ""
