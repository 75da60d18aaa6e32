"""The front end under vibration: tones, noise, wild speed readings, and a real raw log."""

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.core.messages import Sensors
from agile_control.estimation import Estimator
from agile_control.estimation.sensors.imu.vibration import vibration_rms, vibration_warning

RATE = 500
TIMES = np.arange(2 * RATE) / RATE
LEVEL = np.array([0, 0, 9.81, 0, 0, 0])
RACER = {"mass": 0.428, "thrust_coefficient": 2.66e-7, "thrust_max": 5.0}


def through(readings, speeds, times=TIMES, **settings):
    """The specific force and body rate at each sample, the rotor speeds, and the last state."""
    estimator, rows = Estimator(load_config(overrides=settings), airborne=True), []
    for time, reading, speed in zip(times, readings, speeds, strict=True):
        state = estimator.step(Sensors(time, reading[:3], reading[3:], speed))
        rows.append(np.concatenate([state.specific_force, state.body_rate, state.rotor_speeds]))
    return np.array(rows)[:, :6], np.array(rows)[:, 6:], state


def shaken(speed, amplitude=15.0, harmonic=1):
    """Level readings that the third rotor shakes, and noisy readings of speeds about `speed`."""
    speeds = speed * (np.array([0.93, 1.05, 1.0, 0.97]) + 0.03 * np.sin(3 * TIMES)[:, None])
    angle = harmonic * np.cumsum(speeds[:, 2]) / RATE
    tone = amplitude * np.column_stack([np.sin(angle), np.cos(angle)])
    noise = 1 + 0.003 * np.random.default_rng(0).standard_normal(speeds.shape)
    return LEVEL + tone @ np.array([[1, 0, 0, 0.01, 0, 0], [0, 1, 0, 0, 0.01, 0]]), speeds * noise


def left(cleaned):
    return np.sqrt(np.mean((cleaned[RATE:] - LEVEL) ** 2, axis=0))


@pytest.mark.parametrize(("speed", "harmonic"), [(1100, 1), (2200, 1), (1100, 2), (1400, 3)])
def test_a_rotors_tone_is_taken_out_even_where_it_is_aliased(speed, harmonic):
    readings, speeds = shaken(speed, harmonic=harmonic)
    axes = [0, 1, 3, 4]
    assert np.all(left(through(readings, speeds)[0])[axes] < 0.1 * left(readings)[axes])


def test_a_notch_width_of_zero_leaves_the_readings_as_they_came():
    readings, speeds = shaken(1100)
    cleaned = through(readings, speeds, estimator={"notch_width": 0})[0]
    assert cleaned == pytest.approx(readings)


@pytest.mark.parametrize("frequency", [5, 15])
def test_the_notches_delay_the_body_rate_by_under_a_third_of_a_millisecond(frequency):
    readings, speeds = shaken(1100)
    wave = np.exp(2j * np.pi * frequency * TIMES)
    readings[:, 5] = wave.real
    response = 2 * np.mean((through(readings, speeds)[0][:, 5] / wave)[RATE:])
    assert abs(response) == pytest.approx(1, abs=0.05)
    assert abs(np.angle(response)) / (2 * np.pi * frequency) < 0.00033


def test_without_rotor_speeds_the_force_is_low_passed_and_nothing_is_said_to_be_missing():
    readings, speeds = shaken(1100, amplitude=5)
    cleaned, _, state = through(readings, np.full_like(speeds, np.nan))
    assert np.all(left(cleaned)[:2] < 0.1 * left(readings)[:2])
    assert cleaned[:, 3:] == pytest.approx(readings[:, 3:])
    assert state.problem == "no mocap pose has arrived"


@pytest.mark.parametrize("size", [0.2, 2.0])
def test_the_noise_that_is_left_is_measured(size):
    readings, speeds = shaken(1100, amplitude=2 * size)
    readings[:, :3] += np.random.default_rng(1).normal(0, size, (len(TIMES), 3))
    assert through(readings, speeds)[2].accel_noise == pytest.approx(size, rel=0.35)


def test_the_state_and_the_measure_for_logs_agree_on_the_vibration():
    readings, speeds = shaken(1100)
    assert vibration_rms(readings[:, :3], RATE) == pytest.approx(15 / 2**0.5, rel=0.02)
    assert through(readings, speeds)[2].accel_vibration == pytest.approx(15 / 2**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("amplitude", "words"), [(9, ""), (20, "vibration is high"), (200, "clip")]
)
def test_high_vibration_and_clipping_are_told_of(amplitude, words):
    readings, speeds = shaken(1100, amplitude)
    warning = through(readings.clip(-156.9, 156.9), speeds)[2].vibration_warning
    assert words in warning
    assert bool(warning) == bool(words)


def test_more_vibration_is_allowed_at_more_thrust():
    assert vibration_warning(30, 0, 0, load=1)
    assert not vibration_warning(30, 0, 0, load=4)


def test_a_wild_speed_reading_is_dropped_and_a_lasting_change_is_believed():
    readings, speeds = shaken(1100, amplitude=1)
    speeds[300, 0] *= 1.8
    speeds[400:402, 1] *= 0.3
    speeds[600:, 3] *= 0.5
    dropped = np.argwhere(np.isnan(through(readings, speeds)[1])).tolist()
    assert dropped[:3] == [[300, 0], [400, 1], [401, 1]]
    assert all(600 <= tick < 605 and rotor == 3 for tick, rotor in dropped[3:])


def test_a_real_hovers_vibration_falls_to_a_third_and_is_not_called_high(shared):
    path = shared / "data/logs/indiflight_raw_imu.csv"
    log = np.genfromtxt(path, delimiter=",", skip_header=1, max_rows=1700)
    cleaned, speeds, state = through(log[:, 1:7], log[:, 14:18], log[:, 0], vehicle=RACER)
    assert vibration_rms(cleaned[300:, :3], 504) < vibration_rms(log[300:, 1:4], 504) / 3
    assert np.isfinite(speeds).all()
    assert (state.vibration_warning, state.clipping) == ("", 0)
