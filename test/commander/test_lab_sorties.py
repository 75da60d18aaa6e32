"""Sorties of the campaign in the `lab` world, each of which needs one part of the safety net."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from commander_rig import config_with

from agile_control.commander.descent import blind_descent
from agile_control.commander.fence import Fence
from agile_control.reference.trajectory import FLAT
from agile_control.reference.transitions import at_rest
from agile_control.study.campaign import Sortie, draw, judge

pytestmark = pytest.mark.slow

SORTIES = yaml.safe_load(Path(__file__).with_name("hard_sorties.yaml").read_text())


def flown(seed, fault):
    sortie = dict(SORTIES[seed])
    assert " ".join(sortie["faults"]).partition("@")[0] == fault
    return judge(config_with([sortie.pop("vehicle")]), Sortie(seed, **sortie))


@pytest.mark.parametrize(
    ("seed", "fault"),
    [
        (3117, "mocap-late"),  # the poses catch up with it as it stops
        (3084, "state-nan-velocity"),
        (3079, "accel-stuck"),  # it must stay distrusted while the rotors idle
    ],
)
def test_it_lands_softly_inside_the_fence(seed, fault):
    verdict = flown(seed, fault)
    assert (verdict.outcome, verdict.failures) == ("failsafe", [])


@pytest.mark.parametrize(
    ("seed", "fault"),
    [
        (10541, "imu-turned"),  # the quickest lead-in leaves the fence
        (10643, "payload-drop"),  # it runs a little ahead of a fast climb
        (10361, "imu-repeat"),  # the accelerometer also clips at 2 g, in a turn at 3 g
        (10403, "mocap-late"),  # from the start, so their lateness is learned in the take-off
    ],
)
def test_it_completes_inside_a_tight_fence(seed, fault):
    verdict = flown(seed, fault)
    assert (verdict.outcome, verdict.failures) == ("completed", [])


@pytest.mark.parametrize("seed", [10191, 12958])
def test_a_vehicle_that_strains_against_a_net_soon_stops_its_rotors(seed):
    verdict = flown(seed, "net")
    assert ("held" in verdict.reason, verdict.left_running) == (True, False)


def test_an_accelerometer_that_sticks_in_a_turn_leaves_no_false_force_for_the_landing():
    assert flown(11046, "accel-stuck").touchdown_speed < 0.6


@pytest.mark.parametrize(
    ("seed", "fault"),
    [
        (12956, "mocap-wrong-body"),  # before it means to sink
        (588, "mocap-backlog"),  # just as a probe has ended
        (272, "mocap-moving-body"),  # and the blow lets the wrong poses in
    ],
)
def test_a_blind_vehicle_that_meets_the_floor_does_not_tip_over(seed, fault):
    assert flown(seed, fault).outcome == "failsafe"


@pytest.mark.parametrize(
    ("seed", "fault", "words"),
    [
        pytest.param(40999, "accel-stuck", "accelerometer", id="a brake at 15 m/s"),
        pytest.param(50098, "rotor-dropout", "", id="a guessed speed teaches no torque"),
        pytest.param(50091, "rotor-stuck", "", id="nor does a stuck one"),
        pytest.param(50277, "gyro-scale", "gyro", id="a wrong scale is no lateness"),
        pytest.param(530, "mocap-sign", "", id="either lead-in fits"),
        pytest.param(5003, "imu-wrap", "", id="a repaired path fits"),
    ],
)
def test_a_hard_sortie_ends_well(seed, fault, words):
    verdict = flown(seed, fault)
    assert (verdict.failures, words in verdict.reason) == ([], True)


ROUGH = ("serious", "set-up", "fatal")


@pytest.mark.parametrize(
    ("seed", "kinds", "fault"),
    [
        pytest.param(900029, (), "spin-reversed", id="a take-off that yaws is not dropped"),
        pytest.param(900157, (), "table", id="one that tips off balance is not cut"),
        pytest.param(900145, (), "gyro-scale", id="a convicted gyro's lessons are withdrawn"),
        pytest.param(1000162, (), "propeller-damaged", id="a weak vehicle keeps a weak rotor"),
        pytest.param(1000240, (), "accel-stuck", id="a throttle shows that it must feel more"),
        pytest.param(1000285, (), "command-delay", id="the longest delay is learnt"),
        pytest.param(900180, (), "imu-nan", id="the guessed yaw rate is calm"),
        pytest.param(1157, ROUGH, "accel-stuck", id="poses steer the guessed force"),
    ],
)
def test_the_protection_leaves_a_drawn_flight_intact(seed, kinds, fault):
    lab = config_with(simulation__world="lab")
    sortie = draw(lab, seed, kinds=kinds) if kinds else draw(lab, seed)
    assert sortie.faults[0].startswith(fault)
    verdict = judge(lab, sortie)
    assert (verdict.damage.name, verdict.failures) == ("INTACT", [])


def test_a_frame_that_is_a_little_turned_is_landed_on_its_poses():
    lab = config_with(simulation__world="lab")
    verdict = judge(
        lab, replace(draw(lab, 900610, kinds=["serious"]), faults=("imu-turned@boot:35",))
    )
    assert (verdict.outcome, verdict.damage.name) == ("failsafe", "INTACT")
    assert "faces another way" in verdict.reason and verdict.touchdown_speed < 0.6


def test_the_swings_at_the_end_of_a_brake_are_far_from_an_oscillation():
    assert flown(3618, "").guard_levels["oscillation"] < 0.55


@pytest.mark.parametrize("height", [0.0, 1.0, 2.0, 5.0, 30.0])
def test_a_blind_descent_is_slow_near_the_floor_and_leans_away_from_a_wall(height):
    config = config_with(safety__fence_min=[-9, -1, 0], safety__fence_max=[9, 1, 40])
    path = blind_descent(at_rest(np.array([8.5, 0, height])), 0.0, Fence.of(config), config)
    flat = path.sample(np.linspace(0, path.duration, 400))
    (x, y, z), sink = flat[:, FLAT.position].T, -flat[:, FLAT.velocity][:, 2]
    assert sink.min() > -1e-6
    assert sink.max() < 3.6
    assert sink[(z > 0) & (z < 0.8 + 0.1 * height)].max(initial=0) < 0.9
    assert np.linalg.norm(flat[:, FLAT.acceleration], axis=1).max() < 7
    assert z[-1] < -2
    assert np.abs(y).max() < 1e-6
    assert 8.5 - x[-1] >= 0.6 * (height > 3) * min(height, 10)
