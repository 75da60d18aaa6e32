"""The poses' clock, latency and noise are learned, so that any honest source of them flies."""

import numpy as np
import pytest
from estimation_rig import run

from agile_control.estimation.sensors.mocap.path import Path

AT_CAPTURE = {"simulation.lab.mocap.stamps": "capture"}
CAMERA = {
    "simulation.lab.mocap.rate": 20,
    "sensors.mocap_latency": 0.08,
    "sensors.position_noise": 0.03,
    "sensors.attitude_noise_deg": 1.5,
    "sensors.position_drift": 0.02,
    "sensors.heading_drift_deg": 0.3,
}


def is_unharmed(flown):
    return flown.outcome == "completed" and not flown.distrusted


@pytest.mark.parametrize("offset", [-0.22, -0.09, 0.03])
def test_a_take_off_shows_a_clock_that_is_a_little_off(lab_flight, offset):
    flown = lab_flight(settings=AT_CAPTURE | {"sensors.mocap_clock_offset": offset})
    assert is_unharmed(flown)
    assert flown.pilot.state.mocap_delay == pytest.approx(offset, abs=0.005)
    assert flown.error_aloft < 0.06


@pytest.mark.parametrize("step", [-0.3, -0.02, -0.01, -0.004, 0.004, 0.01, 0.02, 0.3])
def test_a_step_of_the_clock_at_speed_is_not_taken_for_motion(step):
    flown = run(f"mocap-clock@2:{step}")
    assert flown.worst("position", 1.5) < 0.03
    assert flown.worst("position", 3) < 0.01


@pytest.mark.parametrize("gain", [-2e-3, 3e-4])
def test_a_clock_that_gains_or_loses_is_followed(gain):
    flown = run(settings={"sensors.mocap_clock_gain": gain}, duration=20, rest=2, pace=0.5)
    assert flown.state.mocap_delay == pytest.approx(20 * gain, abs=0.001)
    assert (flown.state.resets, flown.state.distrusted) == (0, 0)


@pytest.mark.parametrize("fault", ["mocap-late", "mocap-backlog"])
@pytest.mark.parametrize("late", [0.03, 0.15, 0.7])
def test_poses_that_turn_late_and_then_catch_up_stay_in_use(fault, late):
    flown = run(f"{fault}@2+2:{late}", duration=5.5)
    assert flown.worst("position", 1.5) < 0.1
    assert flown.worst("pose_age", 3, 4) < 0.01
    assert flown.worst("position", 5) < 0.01
    assert any("ms late" in problem for problem in flown.problems) == (late > 0.1)


@pytest.mark.parametrize("fault", ["mocap-late@boot:0.2", "mocap-backlog@boot:0.7"])
def test_poses_that_are_late_from_the_start_come_to_be_flown_on(lab_flight, fault):
    flown = lab_flight(fault)
    assert flown.outcome != "crashed" and flown.world.touchdown_speed < 1.5
    late = float(fault.rpartition(":")[2])
    assert flown.pilot.state.mocap_delay == pytest.approx(late + 0.01, abs=0.015)


@pytest.mark.parametrize("noise", [0.01, 0.03, 0.1])
def test_the_noise_is_learned(noise):
    noisy = {"sensors.position_noise": noise, "sensors.attitude_noise_deg": 30 * noise}
    flown = run(settings=noisy | {"sensors.mocap_rate": 60}, rest=1, pace=0.4, duration=5)
    assert flown.estimator.filter.pose_noise == pytest.approx([noise, noise / 2], rel=0.4)
    assert flown.rms("position", 1) < noise
    assert (flown.state.poses_rejected, flown.state.distrusted) == (0, 0)


def test_a_body_that_is_parked_behind_the_path_is_not_on_it():
    path = Path(1.0)
    for time in np.arange(0, 2, 0.125):
        path.add(time, np.array([6 * time, 0, 1]))
    assert path.time_at(np.array([6.0, 0, 1]), distance=5) == pytest.approx(1)
    assert np.isnan(path.time_at(np.array([4.8, 0, 1]), distance=6))


def test_a_gap_in_the_poses_of_a_noisy_imu_leaves_the_covariance_positive():
    flown = run("imu-nan@0.5+9", "mocap-dropout@0.7+0.22", pace=0.3, duration=0.96)
    assert np.linalg.eigvalsh(flown.estimator.filter.covariance).min() > -1e-9


def test_simulated_odometry_drifts_and_the_estimate_goes_with_it():
    drifting = {"sensors.position_drift": 0.05, "sensors.heading_drift_deg": 1}
    flown = run(settings=drifting | {"sensors.mocap_rate": 30}, rest=1, pace=0.4, duration=8)
    assert flown.position[-1] > 0.05 and flown.attitude[-1] > 0.5
    assert np.linalg.norm(flown.state.position_innovation) < 0.05
    assert (flown.state.resets, flown.state.distrusted) == (0, 0)


@pytest.mark.parametrize("stamps", ["capture", "arrival"])
def test_a_cameras_odometry_flies(lab_flight, stamps):
    flown = lab_flight(settings=CAMERA | {"simulation.lab.mocap.stamps": stamps})
    assert is_unharmed(flown) and flown.world.touchdown_speed < 1
