"""A whole flight, from the ground and back, for each fault that needs no separate processes."""

import math

import numpy as np
import pytest
from commander_rig import circle, config_with

from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.study.campaign import Sortie, judge

FAST = "ellipse:plane=horizontal,v=12,a=25,n=1"


def flown(*faults, start="ground", **keys):
    """The flight, its worst true tracking error [m] and its worst velocity estimate [m/s]."""
    config, worst = config_with(trajectory__offset=[0, 0, -2.5], **keys), [0.0, 0.0]
    trajectory = circle(config, 2.0, FAST)

    def watch(lockstep):
        pilot, plant = lockstep.pilot, lockstep.world.plant
        assert math.isfinite(sum(pilot.rotor_command.speeds.tolist()))
        # Between a link's bursts, the mode outlasts the trajectory.
        is_on_it = pilot.mode == "track" and plant.stamp <= pilot.track_start + trajectory.duration
        if is_on_it and round(plant.stamp * 500) % 10 == 0:
            wanted = trajectory.sample([plant.stamp - pilot.track_start])[0, :3]
            worst[0] = max(worst[0], math.dist(wanted, plant.position))
            worst[1] = max(worst[1], math.dist(pilot.state.velocity, plant.velocity))

    faults = [parse_fault(text) for text in faults]
    return fly(config, trajectory, faults=faults, start=start, watch=watch), *worst


def reasons(flight):
    return " | ".join(event.reason for event in flight.pilot.events)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("mocap-dropout@0.5+0.3", "poses have stopped"),
        ("mocap-zero@0.5", "zeros"),
        ("mocap-nan@0.5", "not numbers"),
        ("mocap-flip@0.5", "flipped"),
        ("mocap-jump@0.5", "jumped"),
        ("mocap-freeze@0.5", "frozen"),
        ("imu-nan@0.5", "not numbers"),
        ("imu-clip@0.5+0.3", "clipping"),
        ("imu-repeat@0.5", "repeat"),
        ("imu-wrap@0.5", "wrapped"),
        ("rotor-dropout@0.5", "speed reading is missing"),
    ],
)
def test_it_finishes_the_lap_and_says_what_was_wrong(fault, words):
    # A wrapped clock outlasts the lap, so that flight must also land.
    flight, error, _ = flown(fault, start="ground" if "wrap" in fault else "reference")
    assert flight.outcome == "completed"
    assert error < 0.1
    assert words in reasons(flight)


@pytest.mark.parametrize(
    "faults",
    [
        ["mocap-burst@0.2"],
        ["mocap-repeat@0.2", "mocap-reorder@0.6", "mocap-sign@0.1"],
        ["mocap-unstamped@0.2"],
        ["mocap-clock@0.2"],
    ],
    ids=" ".join,
)
def test_untidy_poses_give_no_velocity_spike(faults):
    flight, error, velocity_error = flown(*faults)
    assert flight.outcome == "completed"
    assert error < 0.06
    assert velocity_error < 0.2


@pytest.mark.parametrize(("fault", "loses"), [("link-noise@0", True), ("link-wrap@0.5", False)])
def test_it_flies_on_over_a_bad_link(fault, loses):
    flight, error, _ = flown(fault)
    assert flight.outcome == "completed"
    assert error < 0.03
    assert ("losing frames" in reasons(flight)) == loses
    assert ("losing frames" in flight.pilot.status().warning) == loses


def test_one_fault_straight_after_another_is_told_too():
    flight, _, _ = flown("mocap-zero@0.3", "imu-nan@0.8", "mocap-zero@1.2", start="reference")
    assert reasons(flight).count("all zeros") == 1
    assert "IMU samples are not numbers" in reasons(flight)


@pytest.mark.parametrize("other", ["mocap-sign@0", "mocap-flip@0.49+0.02"])
def test_a_frozen_position_is_not_believed_when_its_quaternion_changes(other):
    flight, _, velocity_error = flown("mocap-freeze@0.5+0.2", other)
    assert flight.outcome == "completed"
    assert velocity_error < 0.2


def test_it_lands_when_the_imu_fails_for_good():
    flight, _, _ = flown("imu-nan@0.5+1000")
    assert flight.outcome == "failsafe"
    assert "the IMU has failed" in flight.reason
    assert flight.world.touchdown_speed < 1.0


@pytest.mark.parametrize(
    ("fault", "outcome"), [("solver-nan@0.5+1", "relieved"), ("solver-overrun@0.5", "completed")]
)
def test_dfbc_flies_on_when_the_solver_fails(fault, outcome):
    flight, error, _ = flown(fault, start="reference", controller="nmpc")
    assert flight.outcome == outcome
    assert error < 0.06
    assert "DFBC is flying" in reasons(flight)
    assert flight.pilot.status().solver_failures > 0


def test_it_brakes_and_descends_blind_when_mocap_is_lost_for_good():
    flight, _, _ = flown("mocap-dropout@0.5+1000")
    modes = [event.mode for event in flight.pilot.events]
    assert modes[-3:] == ["brake", "descend", "disarmed"]
    assert (flight.outcome, flight.reason) == ("failsafe", "motion capture is lost")
    assert flight.world.touchdown_speed < 1.5


def test_lands_on_the_poses_again_when_mocap_is_lost_for_two_seconds():
    flight, _, _ = flown("mocap-dropout@0.5+2")
    modes = [event.mode for event in flight.pilot.events]
    assert "land" in modes[modes.index("descend") :]
    assert flight.outcome == "failsafe"
    assert flight.world.touchdown_speed < 0.5


def test_a_controller_whose_state_returns_leaves_the_vehicle_to_the_backup():
    flight, _, _ = flown("state-nan@0.2+0.3")
    assert "leaves the vehicle to the backup" in reasons(flight)
    assert flight.pilot.controller.mode == "disarmed" and not flight.world.crashed


def test_poses_that_stay_displaced_are_not_locked_out():
    flight, _, _ = flown("mocap-jump@0.5+1000")
    assert flight.outcome != "crashed"
    assert flight.pilot.state.pose_age < 0.05
    assert flight.world.touchdown_speed < 1.5


@pytest.mark.parametrize(
    ("fault", "key"),
    [
        ("mocap-y-up@0", "mocap_up_axis"),
        ("mocap-millimetres@0", "mocap_scale"),
        ("imu-upside-down@0", "imu_rotation_deg"),
    ],
)
def test_a_wrong_mounting_refuses_arming_and_names_the_key(fault, key):
    flight, _, _ = flown(fault)
    assert flight.outcome == "refused"
    assert key in flight.reason
    assert not flight.world.plant.rotor_speeds.any()


def test_it_comes_back_disarmed_after_the_board_loses_the_link():
    flight, _, _ = flown("link-loss@0.5+0.3")
    assert flight.pilot.mode == "disarmed"
    assert "the board has stopped the motors" in flight.reason
    assert (
        np.abs(flight.world.plant.rotor_speeds).max()
        < 0.1 * flight.pilot.config.vehicle.hover_speed
    )


def test_a_link_that_stays_lost_is_named_as_the_cause_of_the_fall():
    flight, _, _ = flown("link-loss@0.5")
    assert flight.outcome == "crashed"
    assert flight.reason.startswith("the link is lost")
    assert "the link is lost" in flight.pilot.status().warning


def test_a_blind_descent_from_high_up_is_quick_and_still_lands_softly():
    config = config_with()
    spec = "ellipse:plane=horizontal,v=2,a=2,n=1"
    high = config.updated({"trajectory.offset": [0, 0, 15]})
    flight = fly(high, circle(high, 1.0, spec), faults=[parse_fault("mocap-dropout@0.2+1000")])
    stamps = {event.mode: event.stamp for event in flight.pilot.events}
    assert flight.outcome == "failsafe" and flight.world.touchdown_speed < 1.5
    assert stamps["disarmed"] - stamps["descend"] < 0.7 * 20 / config.safety.blind_speed


def test_the_campaign_notices_a_flyaway():
    fence = {"safety.fence_min": [-15, -15, 0], "safety.fence_max": [15, 15, 9]}
    spec = "ellipse:plane=horizontal,v=8,a=16,n=1"
    # With poses, the rotors would be cut at the fence, and with guards as it turns over.
    fence["safety.guards"] = False
    faults = ("mocap-dropout@0.2+1000", "force@0.7+1.5:60", "motor-dead@2")
    verdict = judge(config_with(), Sortie(0, spec, faults, fence))
    assert "flyaway" in verdict.failures and verdict.fence_breach > 3
