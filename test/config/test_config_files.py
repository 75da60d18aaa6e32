"""Layers, saved forms and refusals of configuration files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from trajectory_files import saved

from agile_control.config import Config, load_config
from agile_control.config.layers import parse_overrides
from agile_control.errors import InputError

CLEAN = """\
controller: dfbc
vehicle:
  mass: 0.8
  thrust_coefficient: 2e-6
  drag: [0.25, 0.25, 0.5]
"""
EXPECTED = Config.model_validate(
    {
        "controller": "dfbc",
        "vehicle": {"mass": 0.8, "thrust_coefficient": 0.000002, "drag": (0.25, 0.25, 0.5)},
    }
)
INDENTED = "".join(f"    {line}" for line in CLEAN.splitlines(True))
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "legacy code page": f"# kg m²\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "upper case": CLEAN.upper(),
    "spaces in keys": CLEAN.replace("thrust_c", "Thrust C"),
    "decimal comma": CLEAN.replace("0.8", "0,8"),
    "quoted number": CLEAN.replace("0.8", '"0.8"'),
    "comments and empty rows": "# My quad\n---\n" + CLEAN.replace("\n", "  # note\n\n"),
    "empty section": CLEAN + "plant:\nnmpc: {}\n",
    "dotted keys": CLEAN.replace("vehicle:\n", "").replace("  ", "vehicle."),
    "ros wildcard": f"/**:\n  ros__parameters:\n{INDENTED}    use_sim_time: true\n",
    "ros nodes": f"a:\n  ros__parameters:\n{INDENTED}ns:\n b:\n  ros__parameters:\n{INDENTED}",
}


def from_text(folder, content):
    return load_config([saved(folder, content, "quad.yaml")])


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_same_configuration(tmp_path, form):
    assert from_text(tmp_path, FORMS[form]) == EXPECTED


@pytest.mark.parametrize("content", ["", "# to do\n", "{}", "/**:\n  ros__parameters:\n"])
def test_a_file_that_sets_nothing_gets_a_notice(tmp_path, caplog, content):
    assert from_text(tmp_path, content) == Config()
    assert "quad.yaml sets no key" in caplog.text


def test_later_layers_win_key_by_key(tmp_path):
    files = [saved(tmp_path, CLEAN, "a.yaml"), saved(tmp_path, "vehicle: {mass: 0.9}", "b.yaml")]
    config = load_config(files, {"controller": "nmpc", "sample_rate": 400}, "paper")
    assert (config.vehicle.mass, config.vehicle.drag[2]) == (0.9, 0.5)
    assert (config.controller, config.sample_rate) == ("nmpc", 400)
    assert not config.features.reference_repair


def test_a_base_lies_under_the_overrides():
    config = load_config(overrides={"vehicle": {"drag": np.zeros(3)}}, base=EXPECTED)
    assert (config.vehicle.mass, config.vehicle.drag) == (0.8, (0, 0, 0))


def test_the_plant_changes_only_the_simulated_vehicle(tmp_path):
    config = from_text(tmp_path, "vehicle: &quad {mass: 0.8, lift: 0}\nplant: {<<: *quad, mass: 1}")
    assert (config.vehicle.mass, config.plant_vehicle().mass, config.plant["lift"]) == (0.8, 1, 0)


def test_a_dump_loads_as_the_same_configuration():
    config = load_config("crazyflie", {"plant.drag": [0, 0, 0]}, "paper")
    assert load_config(overrides=config.model_dump(mode="json")) == config


def test_the_shipped_paper_vehicle_is_the_default():
    assert load_config("paper") == Config()


def test_assignments_are_read_as_yaml():
    overrides = parse_overrides(["a=1e-6", "b=[1, 2]", "c=none", "d=010", "e=false"])
    assert overrides == {"a": 1e-6, "b": [1, 2], "c": "none", "d": 10, "e": False}


def test_later_assignments_win_key_by_key():
    groups = ["vehicle.mass=0.7", "vehicle={mass: 0.8, arm_length: 0.2}", "vehicle={lift: 0}"]
    vehicle = load_config(overrides=parse_overrides([*groups, "vehicle.mass=0.9"])).vehicle
    assert (vehicle.mass, vehicle.arm_length, vehicle.lift) == (0.9, 0.2, 0)


def test_a_missing_file_whose_name_starts_with_a_tilde_is_refused():
    with pytest.raises(InputError, match=r"~quad\.yaml: no such file"):
        load_config("~quad.yaml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("vehicle:\n  mas: 1", r"line 2: unknown key vehicle.mas; did you mean vehicle.mass\?"),
        ("safty:", r"line 1: .*did you mean safety\?"),
        ("mass: 1", r"line 1: .*did you mean vehicle.mass\?"),
        ("plant:\n  mas: 1", r"line 2: .*did you mean plant.mass\?"),
        ("ros:\n  mocap_body: 7", "line 2: .*expected: text; put it in quotes"),
        ("vehicle: 3", "line 1: vehicle is a group"),
        ("controller: pid", "line 1: .*one of nmpc, dfbc"),
        ("vehicle:\n  mass: -1", r"line 2: vehicle.mass cannot be -1; .*> 0.*\[kg\]"),
        ("plant:\n  mass: -1", "line 2: plant.mass cannot be -1"),
        ("vehicle:\n  mass: .nan", "line 2: vehicle.mass cannot be nan"),
        ("vehicle:\n  mass: true", "line 2: vehicle.mass cannot be True"),
        ("vehicle:\n  mass:", "line 2: vehicle.mass has no value"),
        ("vehicle:\n  mass: 1,500", "line 2: .*with a point"),
        ("vehicle:\n  drag: [0,2, 0,2, 0,4]", "line 2: .*with a point"),
        ("vehicle:\n  drag: [0.2, 0.", "line [23]: not valid YAML"),
        ("vehicle:\n  mass: 750e-1\n  lift: 0", "line 2: vehicle: it cannot hover"),
        ("plant:\n  mass: 9", "line 2: plant: it cannot hover"),
        ("vehicle:\n  inertia: [0.001, 0.001, 0.004]", "line 2: vehicle: no body has the inertia"),
        ("vehicle:\n  thrust_coefficient: 1.51", "line 2: vehicle: .*hover at 1.1 rad/s"),
        ("vehicle:\n  torque_coefficient: 0.016", "line 2: vehicle: .*multiply a ratio"),
        ("vehicle:\n  thrust_max: 1e300", "line 2: vehicle.thrust_max cannot be"),
        ("vehicle:\n  mass: 1\n  Mass: 2", "line 3: mass was already given on line 2"),
        ("vehicle:\n  mass: 1\nvehicle.mass: 2", "line 3: vehicle.mass has another value"),
        ("controller: dfbc\n---\ncontroller: nmpc", "line 3: a second document"),
        ("My quad\ncontroller: dfbc", "line 2: .*a title needs a #"),
        ("- 1", "line 1: expected `key: value`"),
        ("a: !!python/name:os.getcwd ''", "line 1: the tag"),
        ("a: &a [*a]", "line 1: the alias"),
        ("a: " + "[" * 30, "line 1: nested deeper than the limit"),
        ("a: " + "[" * 100_000, "line 1: .*nest"),
        (
            "a0: &a0 1\n"
            + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40)),
            "over the limit of 100000 values",
        ),
        ("#" * 1_100_000, "over the limit of 1 MB"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_file_is_refused_with_the_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"quad\.yaml.*{message}"):
        from_text(tmp_path, content)


def test_a_bad_update_is_refused():
    with pytest.raises(InputError, match="cannot hover"):
        Config().updated({"vehicle.thrust_max": 1})


@settings(max_examples=150)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 9),
    st.text("[]{}:,-&*!?|\n\t '\"<.e1a\0", max_size=5),
)
def test_a_damaged_file_loads_or_is_refused(tmp_path_factory, at, removed, added):
    try:
        config = from_text(
            tmp_path_factory.getbasetemp(), CLEAN[:at] + added + CLEAN[at + removed :]
        )
    except InputError as error:
        assert "quad.yaml" in str(error)
    else:
        assert config.vehicle.mass > 0
