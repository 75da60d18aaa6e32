"""The sequential test and the table of hypotheses, on numbers."""

import re
from pathlib import Path

import numpy as np
import pytest
from estimation_rig import run

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.core.messages.state import Witness
from agile_control.core.model import dynamics
from agile_control.estimation import Estimator
from agile_control.estimation.faults import Monitor, Sighting, hypotheses, sequential
from agile_control.estimation.sensors.imu.front_end import ImuFrontEnd


def steps_to_alarm(spread, limit, random, count=2000, most=300):
    """For many tests side by side; infinite where there was none."""
    test, steps = sequential.Cusum(count, limit), np.full(count, np.inf)
    for step in range(1, most + 1):
        test.add(sequential.evidence(spread**2 * random.chisquare(3, count), axes=3))
        steps[(test.sums > limit) & (steps > step)] = step
    return steps


def test_false_alarms_are_rarer_than_the_threshold_says_and_a_fault_is_soon_found():
    random, limit = np.random.default_rng(0), 5.0
    healthy, noisier = (steps_to_alarm(spread, limit, random) for spread in (1, 2))
    rate, higher_rate = (np.isfinite(s).sum() / s.clip(0, 300).sum() for s in (healthy, noisier))
    assert rate < np.exp(-limit) < higher_rate
    assert np.median(steps_to_alarm(10, sequential.threshold(0.14), random, most=20)) == 4


def test_one_wild_pose_is_no_fault():
    test = sequential.Cusum(1, sequential.threshold(0.14))
    for squares in (1e12, np.inf, 1e12):
        test.add(sequential.evidence(np.array([squares]), axes=3))
    assert 0 < test.sums[0] <= test.limit


@pytest.mark.parametrize(
    ("order", "spin", "words"),
    [
        ([0, 1, 2, 3], 1, []),
        ([1, 0, 2, 3], 1, ["wrong outputs"]),
        ([0, 1, 2, 3], -1, ["turn the wrong way"]),
        ([2, 3, 0, 1], 1, ["wrong outputs", "the IMU faces another way"]),
    ],
)
def test_a_wiring_is_named_with_every_fault_that_looks_the_same(order, spin, words):
    random = np.random.default_rng(0)
    thrusts = random.normal(size=(200, 4))
    sides = np.hstack([dynamics.LEFT_SIDE, -dynamics.FORWARD_SIDE, spin * dynamics.YAW_SIDE])
    turning = (thrusts[:, order] @ sides + random.normal(0, 0.3, (200, 3))) * [90, 40, 5]
    rows = np.hstack([turning, thrusts - thrusts.mean(axis=1, keepdims=True)])
    doubt, fitting = hypotheses.rank_wirings(rows.T @ rows, 50)
    assert (doubt > hypotheses.MARGIN, len(fitting)) == (bool(words), max(len(words), 1))
    assert all(part in hypotheses.in_words(fitting) for part in words)


def test_the_manuals_row_finds_its_fault(monkeypatch):
    page = (Path(__file__).parents[2] / "docs/extending.md").read_text()
    row = eval(re.search(r"```python\n(Hypothesis\(.*?)```", page, re.S)[1], vars(hypotheses))
    monkeypatch.setattr(hypotheses, "TABLE", (*hypotheses.TABLE, row))

    config = load_config()
    imu, monitor, estimate = ImuFrontEnd(config), Monitor(config), Estimator(config).filter.estimate
    noise = np.random.default_rng(0)
    for tick in range(1000):
        time = 1 + tick / 500
        accel = noise.normal([-2.7 * np.sin(3 * time), 0, 9.81], 0.1)
        checked = imu.step(Sensors(time, accel, noise.normal(0, 0.005, 3)), estimate)
        if tick % 25 == 0:
            inches, level = np.array([0.3 * np.sin(3 * time), 0, 1]) / 0.0254, [1, 0, 0, 0]
            verdict = monitor.look(checked, Sighting(time, 0, inches, level, 0.02, 0, 0, 0), True)
    assert (verdict.witness, "mocap_scale to 0.0254" in verdict.reason) == (Witness.POSES, True)


@pytest.mark.parametrize(("hertz", "size"), [(5, 1.0), (8, 2.0), (15, 3.0)])
def test_a_false_tone_in_the_gyro_costs_no_sensor(hertz, size):
    estimator, noise = Estimator(load_config(), airborne=True), np.random.default_rng(0)
    for tick in range(1500):
        time = 1 + tick / 500
        tone = (tick > 500) * size * np.sin(2 * np.pi * hertz * time) * np.array([1, 0.6, 0.2])
        estimator.on_pose(Pose(time, noise.normal([1, 2, 3], 5e-4)))
        readings = noise.normal([0, 0, 9.81], 0.1), noise.normal(tone, 0.005)
        assert not estimator.step(Sensors(time, *readings, noise.normal(1103, 3, 4))).distrusted


@pytest.mark.parametrize(("gain", "shaking"), [(0.11, 0.0), (9.0, 0.0), (4.0, 4.0)])
def test_a_gyro_that_is_far_off_is_convicted_although_it_shakes(gain, shaking):
    estimator, noise = Estimator(load_config(), airborne=True), np.random.default_rng(0)
    for tick in range(2000):
        time, swing = 1 + tick / 500, 0.5 * (tick > 1000)
        heading, rate = swing * (1 - np.cos(np.pi * (time - 3))), swing * np.sin(np.pi * (time - 3))
        attitude = np.array([np.cos(heading / 2), 0, 0, np.sin(heading / 2)])
        estimator.on_pose(Pose(time, noise.normal([1, 2, 3], 5e-4), attitude))
        gyro = noise.normal([0, 0, gain * np.pi * rate], 0.005)
        gyro[0] += shaking * np.sin(250 * time)
        accel, speeds = noise.normal([0, 0, 9.81], 0.1), noise.normal(1103, 3, 4)
        state = estimator.step(Sensors(time, accel, gyro, speeds))
        assert swing or not state.distrust_reason
    assert state.distrusted == Witness.GYRO, state.distrust_reason


@pytest.mark.parametrize(
    "fault", ["mocap-late@1:0.12", "mocap-late@1:1.2", "mocap-inverse@0", "mocap-turned@0:40"]
)
def test_bad_poses_never_convict_the_imu(fault):
    flown = run(fault, pace=0.5, duration=3)
    assert not any("the gyro" in words or "the accelerometer" in words for words in flown.problems)
    assert flown.disagreement.max() > 1 or flown.worst("position", 2.5) < 0.1
