"""Each finding appears for the flight that earns it, with the right figures, and for no other."""

import re

import pytest
from recorded_flights import record

from agile_control.analysis.case import Case
from agile_control.analysis.findings import findings
from agile_control.logs.bag import Bag


def findings_of(folder, overrides=None, **options):
    bag = Bag(record(folder, overrides, **options).folder)
    return findings(Case(bag, bag.config()))


def figure(pattern, text):
    return float(re.search(pattern.replace("#", r"([-+\d.]+)"), text)[1])


@pytest.mark.parametrize("start", ["ground", "reference"])
def test_a_sound_flight_has_none(tmp_path, start):
    assert findings_of(tmp_path, start=start) == []


@pytest.mark.parametrize(
    ("mass", "direction", "preset"), [(0.9, "down", "paper"), (0.6, "up", "default")]
)
def test_a_wrong_mass_is_weighed_with_or_without_the_observer(tmp_path, mass, direction, preset):
    (finding,) = findings_of(tmp_path, {"plant.mass": mass}, preset=preset)
    assert f"N {direction} suggests a wrong mass" in finding
    assert figure("flies like # kg", finding) == pytest.approx(mass, rel=0.02)


def test_a_push_is_told_from_a_wrong_mass(tmp_path):
    (finding,) = findings_of(tmp_path, faults=["force@0+9:2"])
    assert figure(r"sideways force of .* \(x #,", finding) == pytest.approx(2, rel=0.1)


def test_wrong_drag_is_told_from_a_wrong_mass(tmp_path):
    (finding,) = findings_of(tmp_path, {"plant.drag": [0.46, 0.48, 0.62]})
    assert figure("Drag is about # kg/s more", finding) == pytest.approx(0.2, rel=0.1)


def test_a_shifted_centre_of_gravity_shows_as_a_steady_torque(tmp_path):
    (finding,) = findings_of(tmp_path, {"plant.centre_of_gravity": [0.014, 0, 0]})
    assert "centre of gravity" in finding
    assert figure(r"y #\)", finding) == pytest.approx(0.014 * 0.75 * 14, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("heading", ["file", "path"])
def test_the_airs_moment_is_not_blamed_on_the_centre_of_gravity(tmp_path, heading):
    """With the nose along a circle, that moment is as steady as an offset's."""
    moment = {"plant.rotor_moment": [1.3e-5, 1.3e-5], "trajectory.heading": heading}
    (finding,) = findings_of(tmp_path, moment, start="ground")
    assert figure("The air tips the vehicle with # N m", finding) == pytest.approx(0.085, rel=0.2)


@pytest.mark.slow
def test_the_airs_lift_is_not_blamed_on_the_mass(tmp_path):
    fast = "ellipse:plane=horizontal,v=10,a=10,n=1"
    (finding,) = findings_of(tmp_path, {"plant.lift": 0.02}, spec=fast, start="ground")
    assert figure("changes the thrust by # N", finding) == pytest.approx(1.0, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sensors.accel_vibration": 60}, "the accelerometer's vibration is high"),
        ({"sensors.accel_vibration": 9, "estimator.accel_range": 20}, "of the samples clipped"),
    ],
)
def test_high_vibration_and_clipping_are_told(tmp_path, settings, words):
    assert sum(words in finding for finding in findings_of(tmp_path, settings)) == 1


def test_saturation_is_pointed_out(tmp_path):
    found = findings_of(tmp_path, spec="ellipse:plane=horizontal,v=15,a=55,n=1", preset="paper")
    assert figure("upper thrust limit for #% of tracking", found[0]) > 50


@pytest.mark.parametrize(
    ("fault", "cause"), [("mocap-dropout", "No poses arrived"), ("mocap-zero", "were rejected")]
)
def test_a_mocap_gap_is_timed_and_its_cause_named(tmp_path, fault, cause):
    (finding,) = findings_of(tmp_path, faults=[f"{fault}@0.5+0.2"])
    assert cause in finding
    assert figure("for # ms", finding) == pytest.approx(200, abs=10)
    assert figure("from # s", finding) == pytest.approx(1.5, abs=0.02)


def test_a_jump_of_the_estimate_is_told(tmp_path):
    found = findings_of(tmp_path, faults=["mocap-jump@0.5+9:0.1"], duration=1.0)
    assert any("The estimate jumped once, first at 1.5" in finding for finding in found)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("mocap-flip@0.5+0.2", "attitude flipped or jumped once"),
        ("imu-nan@0.5", "IMU readings were not finite"),
        ("rotor-dropout@0.5", "speed reading was missing"),
        ("solver-nan@0.5+0.2", "DFBC flew in its place"),
    ],
)
def test_a_fault_that_was_flown_through_is_still_told(tmp_path, fault, words):
    controller = "nmpc" if fault.startswith("solver") else "dfbc"
    found = findings_of(tmp_path, {"controller": controller}, faults=[fault], duration=1.0)
    assert [words in finding for finding in found] == [True]
