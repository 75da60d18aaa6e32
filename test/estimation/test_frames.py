"""Poses that are stamped on arrival are put back on the cameras' even steps."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from agile_control.estimation.sensors.mocap.frames import Frames


def lasting_errors(rate, lost, speed=0):
    """RMS over 0.15 s, as the filter feels them: of the stamps, and of the times given out [s]."""
    random = np.random.default_rng(5)
    times = np.arange(0, 20, 1.001 / rate)
    times = times[(random.random(len(times)) > lost) & (np.abs(times - 15) > 0.04)]
    stamps, frames = np.maximum.accumulate(times + random.exponential(0.004, len(times))), Frames()
    positions = speed * np.c_[np.cos(times), np.sin(times), 0 * times]
    positions += random.normal(0, 0.001, positions.shape)
    poses = zip(stamps.tolist(), positions.tolist(), strict=True)
    placed = np.array([(frames.place(*pose) or pose)[0] for pose in poses])
    errors = np.array([stamps, placed]) - times - np.mean(stamps - times)
    slow = uniform_filter1d(errors, round(0.15 * rate))[:, times > 10]
    return np.sqrt(np.mean(slow**2, axis=1))


@pytest.mark.parametrize("rate", [30, 100])
def test_the_networks_jitter_is_taken_out_across_a_gap(rate):
    before, after = lasting_errors(rate, 0)
    assert after < 0.6 * before


def test_at_speed_lost_frames_are_counted_by_the_distance():
    before, after = lasting_errors(100, 0.05, speed=10)
    assert after < 0.4 * before


@pytest.mark.parametrize(("rate", "lost"), [(30, 0.1), (100, 0.05), (240, 0), (240, 0.01)])
def test_it_does_no_harm_where_frames_cannot_be_counted(rate, lost):
    before, after = lasting_errors(rate, lost)
    assert after < 1.15 * before


def test_a_step_that_is_too_long_does_not_fit_by_counting_frames_twice():
    """At 240 Hz, a radio's jitter spans several frames."""
    times, shares = np.arange(0, 8, 1 / 240), []
    for seed in range(8):
        late = 0.02 * (1 - np.sqrt(np.random.default_rng(seed).random(len(times))))
        stamps, frames = np.maximum.accumulate(times + late), Frames()
        placed = np.array([(frames.place(one, (0, 0, 0)) or [one])[0] for one in stamps.tolist()])
        shares.append(np.std((placed - times)[times > 4]) / np.std(stamps - times))
    assert max(shares) < 0.15
