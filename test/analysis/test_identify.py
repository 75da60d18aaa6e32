"""`identify` recovers a vehicle that is 20 to 30 % off its file, and leaves the rest alone."""

import numpy as np
import pytest
import yaml
from foreign_logs import columns_of, group, write_bag, write_csv
from recorded_flights import command, record, rewrite

from agile_control.analysis.identify import identification, parts
from agile_control.analysis.identify.reading import windows_in
from agile_control.analysis.identify.results import fitted_settings
from agile_control.analysis.identify.windows import windows_of
from agile_control.analysis.sensor_log import read_sensor_log
from agile_control.commander.fence import Fence
from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.logs.score import summarise
from agile_control.nodes.launching.graph import Graph
from agile_control.reference import load_trajectory
from agile_control.sim.lab.build import true_mounting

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
slow = pytest.mark.slow  # all that need a whole calibration flight, or real ones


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


@slow
def test_the_identification_track_gives_every_value(fitted):
    result, path = fitted
    config = load_config([path])
    tolerances = dict.fromkeys(("torque_coefficient", "drag", "lift", "motor_time_constant"), 0.1)
    for key, share in (tolerances | {"thrust_coefficient": 0.02, "inertia": 0.15}).items():
        assert getattr(config.vehicle, key) == pytest.approx(PLANT[key], rel=share), key
    assert config.vehicle.centre_of_gravity == pytest.approx(PLANT["centre_of_gravity"], abs=3e-4)
    assert config.estimator.mocap_delay == pytest.approx(0.008, abs=5e-4)
    assert (config.vehicle.mass, result["not_excited"]) == (0.9, [])
    assert not np.any([*config.vehicle.rotor_drag, *config.vehicle.body_moment])
    assert result["check"]["force"]["after"] < 0.1 * result["check"]["force"]["before"]


@slow
def test_the_uncertainties_are_of_the_size_of_the_errors(fitted):
    misses = [
        (found["value"] - true) / found["sigma"]
        for key in ("drag", "inertia")
        for axis, true in zip("xyz", PLANT[key], strict=True)
        for found in [fitted[0]["parameters"][f"vehicle.{key}.{axis}"]]
    ]
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 3


@slow
def test_the_fitted_file_more_than_halves_the_paper_presets_error(fitted, tmp_path):
    def error(name, settings):
        spec = "ellipse:plane=horizontal,v=10,a=20,n=1"
        bag = Bag(record(tmp_path / name, WORLD | settings, spec=spec, preset="paper").folder)
        return summarise(RecordedFlight(bag))["position_rmse"]

    before = error("before", {"vehicle.mass": 0.9})
    assert error("after", yaml.safe_load(fitted[1].read_text())) < before / 2


@pytest.fixture(scope="module")
def hover(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hover")
    (path := folder / "hover.csv").write_text(
        "t,p_x,p_y,p_z\n" + "".join(f"{t},0,0,1.5\n" for t in range(6))
    )
    record(folder, WORLD, spec=str(path), duration=None)
    return folder, command("identify", folder, *WEIGHED, "--out", folder)[1]


@pytest.fixture(scope="module")
def as_if_real(hover):
    def shown(topic):
        return topic not in ("/sim/truth", "/journal") and topic

    return rewrite(hover[0] / "bag", hover[0] / "real", rename=shown)


def test_it_reads_neither_the_simulators_truth_nor_its_configuration(hover, as_if_real, tmp_path):
    assert Bag(as_if_real).config() is None
    _, result = command("identify", as_if_real, *WEIGHED, "--out", tmp_path)
    assert result["parameters"] == hover[1]["parameters"]


def test_only_a_simulated_flights_file_is_refused_on_a_vehicle(hover, as_if_real, tmp_path):
    command("identify", as_if_real, *WEIGHED, "--out", tmp_path)
    real, simulated = (
        load_config([folder / "vehicle.yaml"], {"link.port": "unused"})
        for folder in (tmp_path, hover[0])
    )
    Graph(real, simulated=False)
    Graph(simulated, simulated=True)
    with pytest.raises(InputError, match="fitted to a simulated flight"):
        Graph(simulated, simulated=False)


def test_a_mass_that_no_log_records_is_not_guessed(as_if_real, tmp_path):
    status, result = command("identify", as_if_real, "--out", tmp_path)
    assert (status, "--set vehicle.mass=KG" in result["error"]) == (2, True)


def test_flights_of_two_masses_are_not_fitted_as_one(hover, tmp_path):
    spec = str(hover[0] / "hover.csv")
    record(tmp_path, {"vehicle.mass": 1.0}, spec=spec, duration=None)
    status, result = command("identify", hover[0], tmp_path, "--out", tmp_path)
    assert (status, "a mass of 1 kg" in result["error"]) == (2, True)


def test_what_a_hover_does_not_excite_is_named_and_left_alone(hover):
    folder, result = hover
    vehicle, before = load_config([folder / "vehicle.yaml"]).vehicle, load_config().vehicle
    assert vehicle.thrust_coefficient == pytest.approx(PLANT["thrust_coefficient"], rel=0.02)
    for key in ("drag", "lift", "inertia", "torque_coefficient", "motor_time_constant"):
        assert getattr(vehicle, key) == getattr(before, key)
        assert any(name.startswith(f"vehicle.{key}") for name in result["not_excited"])


def test_a_flight_that_is_too_short_is_refused_with_the_remedy(tmp_path):
    status, result = command("identify", record(tmp_path).folder, "--out", tmp_path / "out")
    assert (status, "Fly track:identify" in result["error"]) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
@pytest.mark.parametrize("walls", [3, 1.8])
def test_the_track_leaves_room_to_brake_inside_the_geofence(vehicle, walls):
    box = {"fence_min": [-walls, -3, -0.5], "fence_max": [3, walls, 3]}
    config = load_config(vehicle, {"safety": box})
    assert Fence.of(config).problem(load_trajectory("track:identify", config)) == ""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    settings = {"simulation.world": "lab", "simulation.lab.build": 3}
    record(folder, settings, spec="track:identify", duration=None, start="ground")
    _, result = command("identify", folder, "--out", folder)
    return Bag(folder), result, load_config([folder / "vehicle.yaml"], base=Bag(folder).config())


@slow
def test_it_finds_how_the_sensors_of_a_lab_vehicle_are_mounted(lab):
    bag, result, config = lab
    true = true_mounting(bag.config())
    for sensor in ("imu", "marker"):
        for key, tolerance in ((f"{sensor}_rotation_deg", 0.7), (f"{sensor}_position", 0.007)):
            errors = np.subtract(getattr(config.estimator, key), getattr(true, key))
            sigmas = [result["parameters"][f"estimator.{key}.{axis}"]["sigma"] for axis in "xyz"]
            assert np.abs(errors).max() < tolerance < np.linalg.norm(getattr(true, key)), key
            assert (np.abs(errors) < 4 * np.array(sigmas)).all(), key
    loop = config.control.command_delay + config.estimator.imu_delay
    assert loop == pytest.approx(0.005, abs=0.001)


@slow
def test_the_airs_moments_explain_a_lab_vehicles_torque_with_its_true_inertia(lab):
    _, result, config = lab
    errors = result["residuals"]["angular_acceleration"]
    assert errors["after"] < 0.2 * min(errors["paper"], errors["before"])
    assert config.vehicle.inertia == pytest.approx(load_config().vehicle.inertia, rel=0.12)
    assert result["not_excited"] == []


@slow
def test_the_fitted_file_leaves_a_simulated_vehicle_as_it_flew(lab):
    bag, _, config = lab
    assert config.plant_vehicle() == bag.config().plant_vehicle() != config.vehicle


@pytest.fixture(scope="module")
def columns(run):
    """The end of the circles, the climbs, the wobbles and the bounces."""
    return columns_of(Bag(run), start=33, end=55)


def assert_is_the_plant(vehicle):
    assert vehicle["thrust_coefficient"] == pytest.approx(PLANT["thrust_coefficient"], rel=0.02)
    assert vehicle["inertia"][:2] == pytest.approx(PLANT["inertia"][:2], rel=0.08)


@slow
def test_of_a_long_log_some_parts_are_fitted_and_named(run, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "LONGEST", 18.0)
    monkeypatch.setattr(parts, "PARTS", 3)
    _, result = command("identify", run, *WEIGHED, "--out", tmp_path)
    assert_is_the_plant(result["vehicle"])
    assert result["seconds"] <= 18
    assert sum("only the parts that move most" in notice for notice in result["notices"]) == 1


@slow
def test_without_rotor_speeds_the_commands_stand_in(columns, tmp_path):
    without = {name: values for name, values in columns.items() if not name.startswith("rotor")}
    _, result = command(
        "identify", write_csv(tmp_path / "log.csv", without), *WEIGHED, "--out", tmp_path
    )
    assert_is_the_plant(result["vehicle"])
    assert result["vehicle"]["motor_time_constant"] == pytest.approx(0.038, rel=0.1)
    assert "plant" not in yaml.safe_load((tmp_path / "vehicle.yaml").read_text())


@slow
def test_a_rate_boards_lag_and_hover_throttle_are_fitted_without_rotor_speeds(columns, tmp_path):
    """The log is given the commands that a 20 ms rate loop and a straight throttle would need."""
    log = {
        name: values for name, values in columns.items() if not name.startswith(("rotor", "cmd"))
    }
    log["throttle"] = np.sqrt(np.mean(group(columns, "cmd", "1234") ** 2, axis=1)) / 4000
    for axis in "xyz":
        rate = columns[f"gyro_{axis}"]
        log[f"rate_cmd_{axis}"] = rate + 0.02 * np.gradient(rate, columns["t"])
    guessed = *WEIGHED, "--set", "vehicle.thrust_max=30"
    _, result = command(
        "identify", write_csv(tmp_path / "log.csv", log), *guessed, "--out", tmp_path
    )
    full = PLANT["thrust_coefficient"] * 4000**2
    assert result["vehicle"]["thrust_max"] == pytest.approx(full, rel=0.1)
    assert 3 < result["vehicle"]["thrust_sure"] < full
    hover_speed = np.sqrt(PLANT["mass"] * 9.81 / 4 / PLANT["thrust_coefficient"])
    assert result["vehicle"]["rate_time_constant"] == pytest.approx(0.02, abs=0.003)
    assert result["link"]["hover_throttle"] == pytest.approx(hover_speed / 4000, rel=0.02)
    assert "vehicle.inertia.x" not in result["parameters"]
    written = yaml.safe_load((tmp_path / "vehicle.yaml").read_text())["vehicle"]
    for name in ("inertia", "thrust_coefficient", "torque_coefficient", "rotor_moment"):
        assert (f"vehicle.{name}" in result["cannot_fit"], name in written) == (True, False)


@slow
def test_without_poses_it_says_so_and_fits_the_rotors(columns, tmp_path):
    blind = {name: values for name, values in columns.items() if name[:2] not in ("p_", "q_")}
    log = write_csv(tmp_path / "log.csv", blind)
    _, result = command("identify", log, *WEIGHED, "--out", tmp_path)
    assert_is_the_plant(result["vehicle"])
    assert "vehicle.drag" in result["cannot_fit"] and "estimator" not in result
    assert any("no poses, so the air" in notice for notice in result["notices"])


@slow
def test_a_term_that_fails_on_the_stretches_kept_from_the_fit_is_not_written(run):
    """The vehicle is given half as much drag again along x, except where the check looks."""
    config = load_config(overrides={"vehicle": PLANT})
    (flight,) = windows_of(read_sensor_log(Bag(run), config), config)
    is_checked = flight.weights[identification.is_checked(flight)].getnnz(axis=0) > 0
    flight.motion["specific_force"][:, 0] -= 0.2 * flight.motion["velocity"][:, 0] * ~is_checked
    found = identification.Identification([flight], [], config)
    assert found.refuted[0] == "drag along x"
    assert fitted_settings(found)["vehicle"]["drag"][0] == PLANT["drag"][0]


@slow
def test_with_nothing_of_the_rotors_it_still_fits_the_edgewise_drag(run, tmp_path):
    sweeps = columns_of(Bag(run), start=7, end=22)
    bare = {
        name: values for name, values in sweeps.items() if not name.startswith(("rotor", "cmd"))
    }
    _, result = command(
        "identify", write_csv(tmp_path / "log.csv", bare), *WEIGHED, "--out", tmp_path
    )
    vehicle = load_config([tmp_path / "vehicle.yaml"]).vehicle
    at_speed = np.add(vehicle.drag, 1.2 * vehicle.hover_speed * np.array(vehicle.rotor_drag))
    assert (at_speed + 4 * np.array(vehicle.body_drag))[:2] == pytest.approx(
        PLANT["drag"][:2], rel=0.1
    )
    assert "vehicle.thrust_coefficient" not in result["parameters"]


@slow
def test_a_foreign_bag_with_its_rotors_in_another_order_is_told_the_right_one(columns, tmp_path):
    wobbles = {name: values[-7000:-2000] for name, values in columns.items()}
    bag = write_bag(tmp_path / "theirs", wobbles, order="3241")
    status, result = command("identify", bag, *WEIGHED, "--out", tmp_path)
    assert (status, "--rotor-order 4,2,1,3" in result["error"]) == (2, True)
    _, result = command("identify", bag, *WEIGHED, "--rotor-order", "4,2,1,3", "--out", tmp_path)
    assert_is_the_plant(result["vehicle"])


@pytest.fixture(scope="module")
def real(shared):
    names = ("6ms", "gentle_turns", "14ms")
    return [shared / "data" / "logs" / f"neurobem_{name}.csv" for name in names]


@slow
def test_two_real_flights_predict_a_faster_one_better_than_the_papers_model(real, tmp_path):
    options = ("--validate", real[2], "--set", "vehicle.mass=0.772", "--out", tmp_path)
    _, result = command("identify", *real[:2], *options)
    for name, share in (("force", 0.85), ("angular_acceleration", 0.6), ("torque", 0.6)):
        assert result["validation"][name]["after"] < share * result["validation"][name]["paper"]
    assert result["vehicle"]["inertia"] == pytest.approx([0.0025, 0.0021, 0.0043], rel=0.5)
    assert "not seen by the fit" in (tmp_path / "report.html").read_text()


@slow
def test_single_real_flights_agree_within_their_uncertainties(real, tmp_path):
    slow, fast = (
        command("identify", log, "--set", "vehicle.mass=0.772", "--out", tmp_path)[1]["parameters"]
        for log in real[1:]
    )
    misses = [
        (one["value"] - fast[name]["value"]) / np.hypot(one["sigma"], fast[name]["sigma"])
        for name, one in slow.items()
        if name.startswith("vehicle") and one["excited"] and fast[name]["excited"]
    ]
    assert (len(misses) > 12, np.abs(misses).max() < 3.5) == (True, True)


@pytest.mark.parametrize("reached", [8.5, 7.9])
def test_rotors_that_were_asked_for_everything_show_the_greatest_thrust(tmp_path, reached):
    """The file's top speed is right in the first case, but its thrust coefficient is not."""
    plant = {"thrust_coefficient": 0.9 * 1.51e-6, "thrust_max": 0.9 * reached}
    keys = {"plant": plant, "features.reference_repair": False}
    record(tmp_path, keys, spec="track:vertical-loop-b", duration=5.5)
    config = load_config()
    found = identification.Identification(windows_in(Bag(tmp_path), config), [], config)
    assert fitted_settings(found)["vehicle"]["thrust_max"] == pytest.approx(0.9 * reached, rel=0.03)


@slow
def test_vibration_does_not_spoil_the_drag_of_a_short_fast_flight(tmp_path):
    keys = {"simulation.world": "lab", "simulation.lab.air.enabled": False}
    record(tmp_path, keys, spec="track:racing-track-c", duration=7.0, start="ground")
    config = load_config()
    found = identification.Identification(windows_in(Bag(tmp_path), config), [], config)
    car = config.updated(fitted_settings(found)).vehicle
    drag = (
        car.drag + 1.7 * car.hover_speed * np.array(car.rotor_drag) + 14 * np.array(car.body_drag)
    )
    assert drag[:2] == pytest.approx(config.vehicle.drag[:2], rel=0.08)
