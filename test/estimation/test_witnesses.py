"""Sensors that are plausible and wrong: which is distrusted, why, and what the estimate does."""

import numpy as np
import pytest
from estimation_rig import HOVER, run

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.core.messages.state import Witness
from agile_control.estimation import Estimator
from agile_control.reference import load_trajectory
from agile_control.sim.flight import fly

FAST_LAP = {"trajectory": "ellipse:v=8,a=15,n=1", "duration": 3}


@pytest.mark.parametrize(
    ("fault", "witness", "words"),
    [
        ("mocap-wrong-body@boot", Witness.POSES, "another rigid body"),
        ("mocap-wrong-body@1", Witness.POSES, "another rigid body"),
        ("mocap-moving-body@1", Witness.POSES, "another rigid body"),
        ("mocap-turned@0:180", Witness.POSES, "a frame is wrong"),
        ("mocap-y-up-body@0", Witness.POSES, "a frame is wrong"),
        ("mocap-mirrored@0", Witness.POSES, "a frame is wrong"),
        ("gyro-stuck@1", Witness.GYRO, "stuck"),
        ("gyro-scale@0:2", Witness.GYRO, "scale"),
        ("accel-stuck@1", Witness.ACCELEROMETER, "stuck"),
        ("accel-stuck@boot", Witness.ACCELEROMETER, "stuck"),
        ("rotor-stuck@1", Witness.ROTOR_SPEEDS, "stuck"),
    ],
)
def test_the_wrong_witness_is_named_and_the_vehicle_comes_down(lab_flight, fault, witness, words):
    flown = lab_flight(fault)
    assert (flown.distrusted, words in flown.reason) == (witness, True), flown.reason
    assert flown.outcome != "crashed"
    assert flown.highest < 2.5


@pytest.mark.parametrize(
    ("faults", "settings"),
    [
        (["imu-turned@0:10", "mocap-dropout@1+0.2"], {}),
        (["slope@0"], {"link.protocol": "mavlink"}),
    ],
)
def test_healthy_sensors_stay_well_short_of_the_limit(lab_flight, faults, settings):
    flown = lab_flight(*faults, build=2, settings=settings)
    assert (flown.outcome, flown.distrusted, flown.pilot.state.resets) == ("completed", 0, 0)
    assert flown.disagreement < 0.7


@pytest.mark.parametrize("build", [5, 7])
def test_a_rotor_that_turns_once_a_sample_is_not_held_against_the_poses(lab_flight, build):
    settings = {"link.protocol": "betaflight-rates", "sample_rate": 250, "safety.takeoff_height": 3}
    flown = lab_flight(build=build, trajectory="ellipse:v=3,a=4", duration=3, settings=settings)
    assert (flown.outcome, flown.distrusted) == ("completed", 0)
    assert flown.disagreement < 0.7


def test_a_gyro_that_is_a_little_off_is_named_and_landed_on(lab_flight):
    flown = lab_flight("gyro-scale@0:0.7", **FAST_LAP)
    assert (flown.outcome, flown.distrusted) == ("failsafe", 0)
    assert "the gyro's scale is a little off" in flown.pilot.status().failsafe_reason


def test_an_accelerometer_that_clips_behind_an_autopilots_filter_is_outvoted(lab_flight):
    lap = {"trajectory": "ellipse:v=8,a=24,n=1", "duration": 3}
    flown = lab_flight("imu-clip@0+9", build=1, **lap, settings={"link.protocol": "mavlink"})
    assert (flown.outcome, flown.distrusted) == ("failsafe", Witness.ACCELEROMETER)
    assert "may clip" in flown.reason
    assert flown.world.touchdown_speed < 1


def test_another_bodys_poses_are_never_taken_at_speed():
    flown = run("mocap-wrong-body@2", duration=5)
    assert flown.worst("position", 1.5) < 0.3
    assert flown.state.pose_age == pytest.approx(3, abs=0.05)
    assert (flown.state.distrusted, flown.state.resets) == (Witness.POSES, 0)


def test_another_bodys_attitudes_do_not_tilt_the_estimate():
    estimator, noise = Estimator(load_config(), airborne=True), np.random.default_rng(0)
    for tick in range(1500):
        time, away = 1 + tick / 500, max(tick - 1000, 0) / 500
        carried = np.array([np.cos(away / 4), np.sin(away / 4), 0, 0])
        estimator.on_pose(Pose(time, noise.normal([1 + 2 * (away > 0), 2, 3], 5e-4), carried))
        readings = noise.normal([0, 0, 9.81], 0.1), noise.normal(0, 0.005, 3), np.full(4, 1103.0)
        state = estimator.step(Sensors(time, *readings))
    assert np.degrees(2 * abs(state.attitude[1])) < 0.3
    assert np.linalg.norm(state.velocity) < 0.1


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("mocap-wrong-body@1:0.6", "another rigid body"),
        ("mocap-moving-body@1:1.2", "another rigid body"),
    ],
)
def test_poses_that_first_count_as_lost_are_given_their_cause(lab_flight, fault, words):
    flown = lab_flight(fault, **FAST_LAP)
    assert words in flown.reason
    assert words in flown.pilot.status().failsafe_reason
    assert words in [event.reason for event in flown.pilot.events if event.mode == "descend"][-1]


def test_a_gap_in_another_bodys_poses_does_not_withdraw_the_verdict(lab_flight):
    settings = {"safety.pose_timeout": 2.5, "safety.takeoff_height": 3}
    flown = lab_flight("mocap-wrong-body@1", "mocap-dropout@2.2+0.3", **FAST_LAP, settings=settings)
    assert "another rigid body" in flown.reason
    assert "motion capture is back" not in [event.reason for event in flown.pilot.events]


def test_displaced_poses_are_taken_again_although_they_have_gaps(lab_flight):
    gaps = [f"mocap-dropout@{1.3 + 0.55 * number:.2f}+0.26" for number in range(20)]
    flown = lab_flight("mocap-jump@1+99:1.5", *gaps, **FAST_LAP)
    assert flown.pilot.state.resets > 0
    assert flown.world.touchdown_speed < 0.6


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_a_weak_motor_is_flown_through_while_another_gives_no_reading(lab_flight, controller):
    faults = "rotor-dropout@0.5+99", "motor-weak@1:0.85"
    assert (
        lab_flight(*faults, **FAST_LAP, settings={"controller": controller}).outcome == "completed"
    )


@pytest.mark.parametrize("build", [1, 2, 10990])
def test_a_take_off_on_another_bodys_poses_stays_low(lab_flight, build):
    flown = lab_flight("mocap-wrong-body@boot", build=build)
    assert "another rigid body" in flown.reason
    assert flown.highest < 1.2


def test_motion_from_before_a_jump_does_not_vouch_for_another_body(lab_flight):
    flown = lab_flight(
        "mocap-wrong-body@2.872:2.65",
        build=10045,
        trajectory="ellipse:v=6.3,a=10,n=2",
        duration=3,
        settings={"controller": "nmpc", "simulation.gust": 0.49, "plant.mass": 0.732},
    )
    assert (flown.outcome, flown.resets_aloft) == ("failsafe", 0)


def test_poses_at_another_velocity_are_not_taken_back_although_it_changes_alike():
    estimator, noise = Estimator(load_config(), airborne=True), np.random.default_rng(0)
    for tick in range(3000):
        time, away = 1 + tick / 500, max(tick - 1000, 0) / 500
        # Another body, which swings as the vehicle does, appears after a gap and moves off.
        if not 0 < away < 0.5:
            position = [0.3 * np.sin(3 * time) + 6 * away, 2, 3]
            estimator.on_pose(Pose(time, noise.normal(position, 5e-4)))
        accel = noise.normal([-2.7 * np.sin(3 * time), 0, 9.81], 0.1)
        state = estimator.step(Sensors(time, accel, noise.normal(0, 0.005, 3), np.full(4, 1103.0)))
    assert (state.distrusted, state.resets) == (Witness.POSES, 0)


def test_a_jump_in_a_hover_is_not_taken_since_no_motion_bears_it_out():
    flown = run("mocap-jump@2+99:1", pace=HOVER, duration=5)
    assert flown.worst("position", 1.5) < 0.2
    assert flown.state.distrusted == Witness.POSES


def test_the_true_poses_are_taken_again_when_they_come_back():
    flown = run("mocap-wrong-body@2+1", duration=4.5)
    assert flown.worst("position", 1.5) < 0.15
    assert flown.worst("position", 4) < 0.005
    assert (flown.state.distrusted, flown.state.resets) == (0, 1)


def test_a_vehicle_whose_poses_were_contradicted_may_not_arm_again(lab_flight):
    flown = lab_flight("mocap-wrong-body@boot")
    for _ in range(1000):
        for pose in flown.world.poses():
            flown.pilot.estimator.on_pose(pose)
        flown.world.step(flown.pilot.tick(flown.world.sensors).speeds)
    assert not flown.pilot.state.ready
    assert "by hand" in flown.pilot.state.problem


def test_poses_and_rotors_outvote_an_accelerometer_that_steps():
    estimator, noise = Estimator(load_config(), airborne=True), np.random.default_rng(0)
    for tick in range(2000):
        time, felt = 1 + tick / 500, [0, 0, 9.81 + 3 * (tick > 1200)]
        estimator.on_pose(Pose(time, noise.normal([1, 2, 3], 5e-4)))
        readings = noise.normal(felt, 0.1), noise.normal(0, 0.005, 3), noise.normal(1103, 3, 4)
        state = estimator.step(Sensors(time, *readings))
    assert state.distrusted == Witness.ACCELEROMETER
    assert state.position == pytest.approx([1, 2, 3], abs=0.005)
    assert np.linalg.norm(state.velocity) < 0.1


def test_sensors_without_noise_are_not_stuck():
    estimator = Estimator(load_config(), airborne=True)
    for tick in range(1000):
        time = 1 + tick / 500
        estimator.on_pose(Pose(time, np.array([1.0, 2, 3])))
        state = estimator.step(Sensors(time, np.array([0, 0, 9.81]), np.zeros(3), np.full(4, 1150)))
    assert (state.distrusted, state.problem) == (0, "")


def test_without_poses_the_drag_keeps_the_sideways_speed_from_running_away():
    def final_error(settings):
        estimator = Estimator(load_config(overrides=settings), airborne=True)
        noise = np.random.default_rng(0)
        for tick in range(5500):
            time, blind = 1 + tick / 500, tick > 1500
            if not blind:
                estimator.on_pose(Pose(time, noise.normal([1, 2, 3], 5e-4)))
            # The accelerometer is right, but gravity leaks in through an attitude that drifts.
            rate = noise.normal([0.004 * blind, 0, 0], 0.001)
            state = estimator.step(Sensors(time, noise.normal([0, 0, 9.81], 0.1), rate))
        return np.linalg.norm(state.velocity[:2])

    assert final_error({}) < 0.65 * final_error({"vehicle.drag": [0, 0, 0]})


def test_a_harmonic_that_aliases_to_zero_is_not_blamed_on_the_poses(shared):
    lab = {"controller": "dfbc", "simulation.world": "lab", "simulation.lab.build": 5}
    config = load_config(overrides=lab, preset="paper")
    lap = load_trajectory(str(shared / "data/trajectories/togt_traj.csv"), config, duration=1.5)
    assert fly(config, lap, seed=5).outcome == "completed"


def test_nor_is_one_that_lasts_through_a_gentle_stretch():
    lab = {"controller": "nmpc", "simulation.world": "lab", "simulation.lab.build": 3}
    config = load_config(overrides=lab, preset="paper")
    assert (
        fly(config, load_trajectory("track:racing-track-b", config), seed=3).outcome == "completed"
    )


def test_nor_is_the_rotors_own_tone_where_a_hover_turns_them_once_in_each_sample(tmp_path):
    lab = {"controller": "dfbc", "simulation.world": "lab", "sample_rate": 200}
    config = load_config(overrides=lab | {"link.protocol": "betaflight-rates"})
    (hop := tmp_path / "hop.csv").write_text("t,x,y,z\n0,0,0,1.2\n1,0.3,0,1.2\n")
    assert fly(config, load_trajectory(hop, config), seed=6).outcome == "completed"
