"""Everything that a release has promised is still there. Additions pass, and removals fail."""

import csv
import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
import yaml

from agile_control.cli.main import build_parser
from agile_control.config import load_config
from agile_control.config.schema import keys
from agile_control.core.messages.status import MODE_NAMES
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching.description import ARGUMENTS
from agile_control.nodes.main import _parser as node_parser
from agile_control.pilot import Pilot
from agile_control.reference import load_trajectory
from agile_control.resources import share_path

RELEASED = yaml.safe_load((Path(__file__).parent / "released" / "interfaces.yaml").read_text())
# For each kind of option, the `nargs` that still take what it took.
NARGS = {
    "flag": [0],
    "value": [None, "?", "+", "*"],
    "optional": ["?", "*"],
    "several": ["+", "*"],
}


def assert_takes(parser, options):
    flags = {flag: action for action in parser._actions for flag in action.option_strings}
    positional = [action for action in parser._actions if not action.option_strings]
    for name, kind in options.items():
        action = flags[name] if name.startswith("-") else positional.pop(0)
        assert action.nargs in NARGS["value" if isinstance(kind, list) else kind], name
        if isinstance(kind, list):
            values = [(action.type or str)(text) for text in kind]
            assert action.choices is None or all(each in action.choices for each in values), name
        else:
            assert action.choices is None, name
    assert not [action.dest for action in [*positional, *flags.values()] if action.required]


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_takes_its_released_options(command):
    (commands,) = (action for action in build_parser(command)._actions if action.dest == "command")
    assert_takes(commands.choices[command], RELEASED["commands"][command])


def test_a_node_takes_its_released_options():
    assert_takes(node_parser(), RELEASED["node"])


def test_released_keys_keep_their_units_and_take_their_values():
    known = {key.name: key for key in keys()}
    for name, (unit, *values) in RELEASED["keys"].items():
        assert known[name].unit == unit, name
        for value in values:
            taken = known[name].value(load_config(overrides={name: value}))
            assert (list(taken) if isinstance(taken, tuple) else taken) == value, name
            if name.startswith("vehicle."):
                load_config(overrides={name.replace("vehicle", "plant", 1): value})


@pytest.mark.parametrize("name", RELEASED["launch"])
def test_a_launch_file_keeps_its_arguments_and_their_defaults(name):
    assert (share_path("launch") / f"{name}.launch.py").is_file()
    defaults = {key: default for key, (default, _) in ARGUMENTS[name].items()}
    assert defaults.items() >= RELEASED["launch"][name].items()
    assert None not in [defaults[key] for key in defaults.keys() - RELEASED["launch"][name].keys()]


@pytest.mark.parametrize("file", RELEASED["messages"])
def test_a_message_keeps_its_fields_in_their_order(file):
    lines = [line.partition("#")[0].strip() for line in share_path(file).read_text().splitlines()]
    now = "\n".join(filter(None, lines)).split("---")
    then = "\n".join(RELEASED["messages"][file]).split("---")
    for part, released in zip(now, then, strict=True):
        fields = released.strip().splitlines()
        assert part.strip().splitlines()[: len(fields)] == fields


def test_modes_keep_their_numbers():
    assert list(MODE_NAMES[: len(RELEASED["modes"])]) == RELEASED["modes"]


@pytest.mark.parametrize("name", RELEASED["python"])
def test_a_python_name_takes_its_released_arguments(name):
    module, _, path = name.partition(":")
    function = reduce(getattr, path.split("."), import_module(f"agile_control.{module}"))
    now = {k: v for k, v in inspect.signature(function).parameters.items() if k != "self"}
    stand_in = eval(f"lambda {RELEASED['python'][name][1:-1]}: None", {"nan": float("nan")})
    then = inspect.signature(stand_in).parameters
    for place, old in enumerate(then.values()):
        new = now[old.name]
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, list(now).index(old.name)) == (old.kind, place), old.name
        assert old.default is old.empty or repr(new.default) == repr(old.default), old.name
    assert not [key for key in now.keys() - then.keys() if now[key].default is now[key].empty]


def test_python_objects_keep_their_attributes_and_errors_their_kinds():
    objects = {
        "Pilot": Pilot(load_config(overrides={"controller": "dfbc"})),
        "Trajectory": load_trajectory("track:lemniscate-a"),
    }
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []
    assert issubclass(InputError, ValueError) and issubclass(SetupError, RuntimeError)


def header(path):
    with path.open() as file:
        return next(csv.reader(file))


def test_a_run_keeps_its_summary_keys_and_the_order_of_its_columns(cli, tmp_path):
    cli("sim", "--controller", "dfbc", "--duration", 0.5, "--start", "reference", "--out", "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary.keys() >= set(RELEASED["summary.json"])
    columns = RELEASED["flight.csv"]
    assert header(tmp_path / "run" / "flight.csv")[: len(columns)] == columns


def test_a_study_keeps_its_keys_and_columns(cli, tmp_path):
    cli("study", "feasible", "--controller", "dfbc", "--every", 76, "--jobs", 1, "--out", "study")
    for name, released in RELEASED["study"].items():
        path = tmp_path / "study" / name
        found = header(path) if name.endswith(".csv") else json.loads(path.read_text())
        assert set(found) >= set(released), name
