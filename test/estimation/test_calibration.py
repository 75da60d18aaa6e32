"""The mounting and the delays that are learned in flight, and those that must not be."""

import numpy as np
import pytest
from estimation_rig import HOVER, rotations, run

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.estimation import Estimator
from agile_control.estimation.layouts import ERROR, MEAN
from agile_control.sim.lab.build import true_mounting

LOGS = ["neurobem_gentle_turns", "neurobem_6ms", "neurobem_14ms", "blackbird_clover_5ms"]


def degrees(quaternion):
    return rotations(quaternion).as_euler("xyz", degrees=True)


def test_the_turn_and_the_offset_between_imu_and_markers_are_learned():
    truth = {"marker_rotation_deg": [2, -3, 4], "imu_position": [0.02, -0.02, 0]}
    state = run(truly={"estimator": truth}, duration=10, rest=1).state
    between = rotations(state.imu_rotation).inv() * rotations(state.marker_rotation)
    assert between.as_euler("xyz", degrees=True) == pytest.approx([2, -3, 4], abs=0.3)
    offset = state.imu_position - state.marker_position
    assert offset[:2] == pytest.approx([0.02, -0.02], abs=0.005)


def test_a_hover_teaches_neither_an_offset_nor_a_heading_nor_a_delay():
    flown = run(pace=HOVER, settings={"sensors.accel_vibration": 15})
    sigmas, state = flown.estimator.filter.sigmas, flown.state
    assert sigmas[ERROR.marker_offset] == pytest.approx([0.02] * 3, rel=0.02)
    assert np.degrees(sigmas[ERROR.marker_turn][2]) == pytest.approx(3, rel=0.1)
    assert state.mocap_delay_sigma == pytest.approx(0.01, rel=0.1)
    assert degrees(state.marker_rotation) == pytest.approx([0, 0, 0], abs=0.05)
    assert np.abs([*state.marker_position, *state.imu_position]).max() < 1e-4


def test_with_no_uncertainty_the_mounting_stays_as_configured():
    fixed = {"estimator.mounting_sigma": 0, "estimator.mounting_sigma_deg": 0}
    state = run(settings=fixed, truly={"estimator.marker_rotation_deg": [2, 0, 2]}).state
    assert degrees(state.marker_rotation) == pytest.approx([0, 0, 0], abs=1e-9)


@pytest.mark.parametrize("yaw", [2, 10])
def test_a_yawed_imu_is_neither_a_delay_nor_a_contradiction(yaw):
    flown = run(truly={"estimator.imu_rotation_deg": [0, 0, yaw]}, duration=8, rest=1)
    assert flown.worst("position", 0.5) < 0.01
    assert abs(flown.state.mocap_delay) < 0.0005
    assert flown.disagreement.max() < 0.5


def test_a_known_delay_of_the_imu_is_made_up_for():
    """Poses that are stamped as late as the IMU's readings are show no delay at all."""
    alike = {"sensors.mocap_latency": 0.004, "sensors.mocap_stamps": "arrival"}
    keys = {"estimator.imu_delay": 0.004, "estimator.mocap_delay": 0.004}
    assert run(settings=alike, imu_late=2, duration=2).worst("position", 0.5) > 0.05
    assert run(settings=alike | keys, imu_late=2, duration=2).worst("position", 0.5) < 0.004


@pytest.mark.parametrize("build", [0, 1])
def test_in_the_lab_it_finds_the_thrust_axis_and_the_mean_delay(lab_flight, build):
    flown = lab_flight(build=build, trajectory="track:lemniscate-a")
    state, built = flown.pilot.state, true_mounting(flown.pilot.config)
    assert (flown.outcome, flown.distrusted) == ("completed", 0)
    # The heading is the IMU's, so only roll and pitch can be compared.
    assert degrees(state.marker_rotation)[:2] == pytest.approx(
        built.marker_rotation_deg[:2], abs=0.9
    )
    assert state.mocap_delay == pytest.approx(0.0095, abs=0.002)  # 11 ms, less the gyro's own


@pytest.mark.parametrize("name", LOGS)
def test_on_real_flights_it_stays_with_the_poses_and_finds_no_false_delay(shared, name):
    log = np.loadtxt(shared / f"data/logs/{name}.csv", delimiter=",", skiprows=1)
    if name.startswith("blackbird"):
        log = np.column_stack([log[:, [0, 4, 5, 6, 1, 2, 3, 7, 8, 9, 13, 10, 11, 12]], log[:, :4]])
        log[:, 14:] = np.nan
    estimator, errors, disagreement = Estimator(load_config(), airborne=True), [], 0
    for row in log:
        estimator.on_pose(Pose(row[0] + 1, row[7:10], row[10:14]))
        state = estimator.step(Sensors(row[0] + 1, row[1:4], row[4:7], row[14:18]))
        errors.append(state.position - row[7:10])
        disagreement = max(disagreement, state.disagreement)
    assert np.linalg.norm(errors, axis=1).max() < 0.01
    assert abs(state.mocap_delay) < 0.001
    assert abs(estimator.filter.mean[MEAN.delay]) < 3 * state.mocap_delay_sigma
    assert (state.poses_rejected, disagreement < 0.3) == (0, True)
