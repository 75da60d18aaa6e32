"""The EKF on healthy sensors: consistency, biases, mountings, late poses and a real flight."""

import numpy as np
import pytest
from estimation_rig import HOVER, RACE, START, rotations, run, true_motion
from scipy.stats import chi2

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.estimation import Estimator
from agile_control.estimation.layouts import ERROR, MEAN

RUNS = 30
PARTS = (ERROR.position, ERROR.attitude, ERROR.velocity, ERROR.gyro_bias, ERROR.accel_bias)
TUNING = load_config().estimator
# Sensors with just the errors that the filter is told of.
MATCHED = {
    "sensors.accel_noise": TUNING.accel_noise * 500**0.5,
    "sensors.gyro_noise": TUNING.gyro_noise * 500**0.5,
    "sensors.accel_bias": TUNING.accel_bias_sigma,
    "sensors.gyro_bias": TUNING.gyro_bias_sigma,
    "sensors.accel_vibration": 0,
    "sensors.gyro_vibration": 0,
    "estimator.imu_scale_error": 0,
    "estimator.accel_bias_walk": 0,
    "estimator.gyro_bias_walk": 0,
    "estimator.mocap_delay_sigma": 0,
    "estimator.mounting_sigma": 0,
    "estimator.mounting_sigma_deg": 0,
}
MOUNTING = {
    "imu_rotation_deg": [180, 10, 45],
    "imu_position": [0.04, -0.03, 0.02],
    "marker_rotation_deg": [90, 0, 30],
    "marker_position": [-0.02, 0.03, 0.06],
    "mocap_up_axis": "y",
    "mocap_scale": 0.001,
}


def final_error(flown, pace):
    """The truth less the filter's mean, in the order of its covariance."""
    kalman, bias = flown.estimator.filter, flown.sensors.bias
    truth, mean = true_motion(load_config(), [kalman.time - START], pace)[0], kalman.mean
    body, velocity = rotations(mean[MEAN.attitude]), mean[MEAN.velocity]
    turn = (rotations(truth[3:7]) * (body * rotations(mean[MEAN.marker_turn])).inv()).as_rotvec()
    markers = mean[MEAN.position] + body.apply(mean[MEAN.marker_offset])
    parts = (
        truth[:3] - markers + velocity * mean[MEAN.delay],
        turn,
        truth[7:10] - mean[MEAN.velocity],
    )
    return np.concatenate(
        [*parts, bias[3:6] - mean[MEAN.gyro_bias], bias[:3] - mean[MEAN.accel_bias]]
    )


def total_nees(settings, *faults, pace=RACE):
    """Of each part and of the whole state, summed over the seeds; and its degrees of freedom."""
    parts, total = (*PARTS, ERROR.span("position", "accel_bias")), 0
    for seed in range(RUNS):
        flown = run(*faults, settings=settings, seed=seed, pace=pace, duration=1.5)
        error, spread = final_error(flown, pace), flown.estimator.filter.covariance
        total += np.array([error[at] @ np.linalg.solve(spread[at, at], error[at]) for at in parts])
    return total, RUNS * np.array([at.stop - at.start for at in parts])


@pytest.mark.parametrize(
    ("pace", "faults"), [(RACE, []), (HOVER, []), (RACE, ["mocap-dropout@1+9"])]
)
def test_the_errors_are_as_large_as_the_covariance_says(pace, faults):
    total, freedom = total_nees(MATCHED, *faults, pace=pace)
    least, most = chi2.interval(0.999, freedom)
    assert np.all((least < total) & (total < most)), total / freedom


def test_the_default_tuning_is_not_overconfident_with_vibration():
    total, freedom = total_nees({})
    assert np.all(total < chi2.ppf(0.999, freedom)), total / freedom


@pytest.mark.parametrize("pace", [RACE, HOVER])
def test_it_learns_both_biases(pace):
    flown = run(settings={"sensors.accel_bias": 0.3, "sensors.gyro_bias": 0.03}, pace=pace, seed=1)
    accel, gyro = flown.sensors.bias[:3], flown.sensors.bias[3:6]
    assert np.linalg.norm(flown.state.accel_bias - accel) < 0.1 * np.linalg.norm(accel)
    assert np.linalg.norm(flown.state.gyro_bias - gyro) < 0.1 * np.linalg.norm(gyro)


def test_sensors_mounted_as_configured_cost_nothing():
    plain, mounted = run(), run(settings={"estimator": MOUNTING})
    assert plain.worst("position", 1) < 0.003
    for name in ("position", "velocity", "attitude", "body_rate"):
        assert mounted.rms(name, 1) < 1.2 * plain.rms(name, 1)


@pytest.mark.parametrize("key", ["imu_position", "marker_position"])
def test_an_offset_that_is_neither_configured_nor_learned_does_cost(key):
    fixed = {"estimator.mounting_sigma": 0}
    wrong = run(settings=fixed, truly={"estimator": {key: MOUNTING[key]}})
    assert wrong.rms("velocity", 1) > 2 * run().rms("velocity", 1)


def test_the_mounting_keys_mean_what_the_manual_says():
    """Written out by hand, since the simulated sensors share the estimator's mounting code."""
    settings = {"imu_rotation_deg": [180, 0, 90], "marker_position": [0.1, 0, 0]}
    settings |= {"marker_rotation_deg": [90, 0, 0], "mocap_up_axis": "y", "mocap_scale": 0.001}
    estimator = Estimator(load_config(overrides={"estimator": settings}), airborne=True)
    # Level, and facing along world y: a quarter turn about the mocap's y.
    estimator.on_pose(Pose(1.0, np.array([1e3, 3e3, -2e3]), np.sqrt([0.5, 0, 0.5, 0])))
    state = estimator.step(Sensors(1.0, np.array([0, 0, -9.81]), np.array([0.1, 0.2, 0.3])))
    assert state.position == pytest.approx([1, 1.9, 3])
    assert state.attitude == pytest.approx(np.sqrt([0.5, 0, 0, 0.5]))
    assert state.specific_force == pytest.approx([0, 0, 9.81])
    assert state.body_rate == pytest.approx([0.2, 0.1, -0.3])


@pytest.mark.parametrize("latency", [0.03, 0.15])
def test_late_poses_are_fused_at_their_own_stamp(latency):
    flown = run(settings={"sensors.mocap_latency": latency})
    assert flown.worst("position", 1.5) < 0.01  # taken as new, they would be 0.6 m and 3 m off
    assert flown.state.poses_rejected == 0


def test_it_starts_at_speed_on_poses_older_than_its_first_imu_sample():
    flown = run(settings={"estimator.mocap_delay": 0.008, "sensors.mocap_latency": 0}, duration=1)
    assert flown.worst("velocity", 0.1) < 0.6
    assert flown.state.poses_rejected == 0


@pytest.mark.parametrize(("stamps", "latency"), [("arrival", 0.005), ("none", 0.03)])
def test_it_learns_a_delay_that_the_stamps_hide(stamps, latency):
    settings = {"sensors.mocap_latency": latency, "sensors.mocap_stamps": stamps}
    flown = run(settings=settings, duration=8, rest=1)
    assert flown.state.mocap_delay == pytest.approx(latency, abs=0.001)
    assert flown.worst("position", 6) < 0.01


@pytest.mark.parametrize(
    "settings",
    [{"sensors.mocap_rate": 30}, {"sensors.position_noise": 0.01, "sensors.attitude_noise_deg": 2}],
)
def test_a_slow_or_noisy_mocap_needs_no_tuning(settings):
    flown = run(settings=settings)
    assert flown.worst("position", 1.5) < 0.015
    assert flown.worst("pose_age", 1.5) < 0.04


@pytest.mark.parametrize("first_withheld", [0, 40, 80])
def test_it_bridges_200_ms_gaps_in_a_real_flight_to_a_centimetre(shared, first_withheld):
    log = np.loadtxt(shared / "data/logs/blackbird_clover_5ms.csv", delimiter=",", skiprows=1)
    estimator, errors = Estimator(load_config(), airborne=True), []
    for number, row in enumerate(log):
        withheld = number >= 100 and (number - first_withheld) % 100 < 20
        if not withheld:
            estimator.on_pose(Pose(row[0], row[7:10], row[[13, 10, 11, 12]]))
        state = estimator.step(Sensors(row[0], row[4:7], row[1:4], np.full(4, np.nan)))
        if withheld:
            errors.append(np.linalg.norm(state.position - row[7:10]))
    assert len(errors) == 29 * 20
    assert np.sqrt(np.mean(np.square(errors))) < 0.01
    assert (state.poses_rejected, state.resets) == (0, 0)
