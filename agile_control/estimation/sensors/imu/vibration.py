"""Measures the IMU's vibration, and says when it is high."""

import math

import casadi
import numpy as np
from casadi import SX, mmax, sqrt, sumsqr, vertcat

from agile_control.config.schema import Config
from agile_control.core.messages import Array, State
from agile_control.core.model.filters import butterworth
from agile_control.core.model.layout import Layout

# Healthy racing vehicles show 4 to 7 m/s^2 in a hover, and 27 to 45 at full throttle.
HIGH_ACCEL_VIBRATION, HIGH_GYRO_VIBRATION = 50.0, 0.5  # m/s^2, rad/s
HIGH_HOVER_VIBRATION = 10.0  # m/s^2
LASTING = 0.5  # s for which vibration must be high, since a blow looks the same
HIGH_CLIPPING = 0.01  # of the samples
CUTOFF = 30.0  # Hz; above this a reading is vibration and not flight
# Noise that reaches the estimate is slow. It is measured just above flight, below most tones.
NOISE_BAND_TOP = 50.0  # Hz
VIBRATION_TIME, NOISE_TIME, CLIPPING_TIME = 0.3, 0.1, 1.0  # s over which each is averaged
ALIAS_BAND = 0.15  # of the sample rate
HARMONICS = 0.12  # of the vibration; some harmonic of some rotor is often near 0 Hz

LEVELS = Layout(accel_vibration=1, gyro_vibration=1, accel_noise=1, gyro_noise=1, clipping=1)
AXES = Layout(accel=3, gyro=3)
_FILTER = 2 * AXES.size
MEMORY = Layout(
    started=1,
    raw=_FILTER,
    first=_FILTER,
    second=_FILTER,
    band=_FILTER,
    vibration=AXES.size,
    noise=2,
    clipping=1,
)


def _split(memory: SX, signal: SX, dt: SX) -> tuple[SX, SX, SX]:
    """A signal's second-order low-pass and high-pass at `CUTOFF`, and the next memory."""
    low, following = butterworth(memory, signal, CUTOFF, dt)
    slope = (following + memory)[: AXES.size] / 2
    return low, signal - low - math.sqrt(2) * slope, following


def measure(memory: SX, raw: SX, notched: SX, clipped: SX, dt: SX) -> tuple[dict[str, SX], SX, SX]:
    """The `LEVELS` after one more sample, the low-passed raw readings, and the next memory."""
    known = MEMORY.split(memory)
    settled = vertcat(SX.zeros(AXES.size), raw)
    for name in ("raw", "first"):
        known[name] = casadi.if_else(known["started"], known[name], settled)
    low, high, known["raw"] = _split(known["raw"], raw, dt)
    _, band, known["first"] = _split(known["first"], notched, dt)
    _, band, known["second"] = _split(known["second"], band, dt)
    band, known["band"] = butterworth(known["band"], band, NOISE_BAND_TOP, dt)
    noise = vertcat(sumsqr(band[AXES.accel]), sumsqr(band[AXES.gyro])) / 3
    for name, seen, time in (
        ("vibration", high**2, VIBRATION_TIME),
        ("noise", noise, NOISE_TIME),
        ("clipping", clipped, CLIPPING_TIME),
    ):
        known[name] += dt / (dt + time) * (seen - known[name])
    # White noise of this size in each sample would fill the band as much.
    white = sqrt(known["noise"] / (2 * (NOISE_BAND_TOP - CUTOFF) * casadi.fmax(dt, 1e-4)))
    levels = {
        "accel_vibration": sqrt(mmax(known["vibration"][AXES.accel])),
        "gyro_vibration": sqrt(mmax(known["vibration"][AXES.gyro])),
        "accel_noise": white[0],
        "gyro_noise": white[1],
        "clipping": known["clipping"],
    }
    return levels, low, MEMORY.join(**known | {"started": 1})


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


def aliasing(rotor_speeds: Array, load: float, config: Config) -> float:
    """The share of the measured vibration that may pass for an acceleration, as a sigma.

    A rotor that turns once a sample puts its strongest tone at 0 Hz, where the measure misses it.
    Where its speed is not read, `load`, the thrust over the weight, stands in.
    """
    guess = config.vehicle.hover_speed * math.sqrt(max(load, 0.0))
    for speed in rotor_speeds.tolist():
        turns = (speed if speed >= 0 else guess) / (math.tau * config.sample_rate)
        if turns > 0.5 and abs(math.remainder(turns, 1)) < ALIAS_BAND:
            return 1.0
    return HARMONICS


class VibrationWatch:
    """Gives the warning in flight, and holds it steady."""

    def __init__(self) -> None:
        self._load, self._high, self._warning = 1.0, 0.0, ""

    def look(self, state: State, load: float, interval: float) -> str:
        """Take a state and the thrust over the weight, `interval` seconds after the last."""
        # The measure remembers a burst of thrust, so the allowance for one must too.
        self._load = max(load, self._load * (1 - interval / (4 * VIBRATION_TIME)))
        words = vibration_warning(
            state.accel_vibration, state.gyro_vibration, state.clipping, self._load
        )
        self._high = min(max(self._high + (interval if words else -interval / 4), 0), LASTING)
        if self._high == LASTING:
            self._warning = self._warning or words
        elif self._high == 0:
            self._warning = ""
        return self._warning
