"""Takes the rotors' tones out of the IMU's readings, without delaying what is left.

Each tone is a phasor that turns by its rotor's speed from one sample to the next, so an aliased
tone is followed like any other. The phasors learn only from what a tracker of the slow signal
leaves over. Flight therefore does not pass through them, as it would through notches in series.
"""

import math

import casadi
from casadi import SX, cos, fmin, sin, sum1

from agile_control.core.model.layout import Layout
from agile_control.estimation.sensors.imu.vibration import CUTOFF

CHANNELS, HARMONICS = 6, 3
TONES = 4 * HARMONICS
# A tone that appears below the first of these is told from flight ever less, and not at all
# below the second.
CLEAR_TONE, LOWEST_TONE = 90.0, 25.0  # Hz
OVERTONE_WIDTH = 0.5  # of the fundamental's
MEMORY = Layout(slow=CHANNELS, real=CHANNELS * TONES, imaginary=CHANNELS * TONES)


def rotor_tones(memory: SX, readings: SX, speeds: SX, width: SX, dt: SX) -> tuple[SX, SX]:
    """What the rotors add to six readings, and the next memory. `width` [Hz] is a notch's."""
    slow, real, imaginary = MEMORY.split(memory).values()
    real, imaginary = (casadi.reshape(part, CHANNELS, TONES) for part in (real, imaginary))
    gains = SX.zeros(TONES)
    for rotor in range(4):
        step = cos(speeds[rotor] * dt), sin(speeds[rotor] * dt)
        cosine, sine = step
        for harmonic in range(HARMONICS):
            tone = rotor * HARMONICS + harmonic
            # The chord of the turn gives the frequency at which the tone appears, near enough.
            apparent = casadi.sqrt(casadi.fmax(2 - 2 * cosine, 0)) / (2 * math.pi * dt + 1e-12)
            clear = fmin(casadi.fmax((apparent - LOWEST_TONE) / (CLEAR_TONE - LOWEST_TONE), 0), 1)
            full_gain = fmin(2 * math.pi * width * dt * (OVERTONE_WIDTH if harmonic else 1), 1)
            gains[tone] = full_gain * clear
            kept = 1 - full_gain * (1 - clear) ** 4
            a, b = kept * cosine, kept * sine
            real[:, tone], imaginary[:, tone] = (
                a * real[:, tone] - b * imaginary[:, tone],
                b * real[:, tone] + a * imaginary[:, tone],
            )
            cosine, sine = cosine * step[0] - sine * step[1], sine * step[0] + cosine * step[1]
    tracking = fmin(2 * math.pi * CUTOFF * dt, 1)
    # Counting half of each correction, as the trapezoidal rule does, is stable at any gain.
    error = (readings - slow - casadi.sum2(real)) / (1 + (tracking + sum1(gains)) / 2)
    tones = casadi.sum2(real) + sum1(gains) / 2 * error
    real += error @ gains.T
    return tones, MEMORY.join(
        slow=slow + tracking * error, real=casadi.vec(real), imaginary=casadi.vec(imaginary)
    )
