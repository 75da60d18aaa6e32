"""`identify` recovers a vehicle that is 20 to 30 % off its file, and leaves the rest alone."""

import numpy as np
import pytest
import yaml
from recorded_flights import command, record, rewrite

from agile_control.config import load_config
from agile_control.recording.bag import Bag
from agile_control.recording.flight import flight_of
from agile_control.recording.score import summarise

PLANT = {
    "mass": 0.9,
    "thrust_coefficient": 1.15e-6,
    "torque_coefficient": 2.9e-8,
    "drag": [0.33, 0.21, 0.53],
    "lift": 0.0125,
    "inertia": [0.0031, 0.0016, 0.0033],
    "motor_time_constant": 0.038,
    "centre_of_gravity": [0.006, -0.004, 0],
}
WORLD = {"plant": PLANT, "sensors": {"mocap_latency": 0.008, "mocap_stamps": "arrival"}}
WEIGHED = ("--set", "vehicle.mass=0.9")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return record(folder, WORLD, spec="track:identify", duration=None, start="ground").folder


@pytest.fixture(scope="module")
def fitted(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    status, result = command("identify", run, *WEIGHED, "--out", folder)
    assert status == 0
    return result, folder / "vehicle.yaml"


def test_the_identification_track_gives_every_value(fitted):
    result, path = fitted
    config = load_config([path])
    tolerances = dict.fromkeys(("torque_coefficient", "drag", "lift", "motor_time_constant"), 0.1)
    for key, share in (tolerances | {"thrust_coefficient": 0.02, "inertia": 0.15}).items():
        assert getattr(config.vehicle, key) == pytest.approx(PLANT[key], rel=share), key
    assert config.vehicle.centre_of_gravity == pytest.approx(PLANT["centre_of_gravity"], abs=3e-4)
    assert config.estimator.mocap_delay == pytest.approx(0.008, abs=5e-4)
    assert (config.vehicle.mass, result["not_excited"]) == (0.9, [])


def test_the_uncertainties_are_of_the_size_of_the_errors(fitted):
    misses = [
        (found["value"] - true) / found["sigma"]
        for key in ("drag", "inertia")
        for axis, true in zip("xyz", PLANT[key], strict=True)
        for found in [fitted[0]["parameters"][f"vehicle.{key}.{axis}"]]
    ]
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 3


def test_the_fitted_file_more_than_halves_the_paper_presets_error(fitted, tmp_path):
    def error(name, settings):
        spec = "ellipse:plane=horizontal,v=10,a=20,n=1"
        bag = Bag(record(tmp_path / name, WORLD | settings, spec=spec, preset="paper").folder)
        return summarise(bag, flight_of(bag))["position_rmse"]

    before = error("before", {"vehicle.mass": 0.9})
    assert error("after", yaml.safe_load(fitted[1].read_text())) < before / 2


def test_it_reads_neither_the_simulators_truth_nor_its_configuration(run, fitted, tmp_path):
    hidden = ("/sim/truth", "/journal")
    bag = rewrite(run, tmp_path / "real", rename=lambda topic: topic not in hidden and topic)
    assert Bag(bag).config() is None
    _, result = command("identify", bag, *WEIGHED, "--out", tmp_path)
    assert result["parameters"] == fitted[0]["parameters"]


def test_what_a_hover_does_not_excite_is_named_and_left_alone(tmp_path):
    (path := tmp_path / "hover.csv").write_text(
        "t,p_x,p_y,p_z\n" + "".join(f"{t},0,0,1.5\n" for t in range(9))
    )
    record(tmp_path, WORLD, spec=str(path), duration=None)
    _, result = command("identify", tmp_path, *WEIGHED, "--out", tmp_path)
    vehicle, before = load_config([tmp_path / "vehicle.yaml"]).vehicle, load_config().vehicle
    assert vehicle.thrust_coefficient == pytest.approx(PLANT["thrust_coefficient"], rel=0.02)
    for key in ("drag", "lift", "inertia", "torque_coefficient", "motor_time_constant"):
        assert getattr(vehicle, key) == getattr(before, key)
        assert any(name.startswith(f"vehicle.{key}") for name in result["not_excited"])


def test_a_flight_that_is_too_short_is_refused_with_the_remedy(tmp_path):
    status, result = command("identify", record(tmp_path).folder, "--out", tmp_path / "out")
    assert (status, "Fly track:identify" in result["error"]) == (2, True)
    assert not (tmp_path / "out").exists()
