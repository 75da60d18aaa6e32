import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from agile_control.cli import options
from agile_control.cli.main import COMMANDS, build_parser, main
from agile_control.errors import InputError
from agile_control.nodes.main import main as node_main


def parse(*words):
    parser = argparse.ArgumentParser()
    parser.set_defaults(command="sim")
    options.add_shared_options(parser)
    return parser.parse_args([str(word) for word in words])


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as ending:
        main([command, "--help"])
    assert ending.value.code == 0
    assert f"usage: agile-control {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "command", sorted(COMMANDS.keys() - {"console", "env", "export", "launch"})
)
def test_every_command_that_reads_a_configuration_takes_the_shared_options(command):
    required = {"study": ["feasible"]} | dict.fromkeys(
        ("check", "analyze", "replay", "identify", "plan", "learn"), ["x"]
    )
    shared = "--controller dfbc --preset paper --config a --config b --set k=1 --seed 3 --json"
    args = build_parser(command).parse_args([command, *required.get(command, []), *shared.split()])
    assert (args.controller, args.config, args.set, args.seed) == ("dfbc", ["a", "b"], ["k=1"], 3)


def test_help_loads_no_heavy_library():
    code = (
        "import sys\n"
        "from agile_control.cli.main import COMMANDS, build_parser\n"
        "for command in [None, *COMMANDS]:\n"
        "    build_parser(command)\n"
        "    heavy = {'numpy', 'casadi', 'pydantic', 'plotly', 'rclpy'} & set(sys.modules)\n"
        "    if heavy:\n"
        "        print(command, 'loads', heavy)\n"
        "        break\n"
    )
    assert python(code).stdout == ""


def test_bad_input_exits_2_with_its_cause_and_no_traceback(cli, tmp_path):
    run = cli("sim", "--config", "absent.yaml", "--json")
    assert run.returncode == 2
    assert "absent.yaml" in run.stderr and "Traceback" not in run.stderr
    assert "absent.yaml" in json.loads(run.stdout)["error"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "cause"),
    [("sim --controller pid", "'pid'"), ("check", "TRAJECTORY"), ("fyl", "'fyl'")],
)
def test_a_wrong_option_is_bad_input_in_json_too(words, cause, capfd):
    assert main([*words.split(), "--json"]) == 2
    printed = capfd.readouterr()
    assert cause in json.loads(printed.out)["error"]
    assert cause in printed.err


def test_json_is_alone_on_stdout_whoever_else_prints():
    run = python(
        "import ctypes, os\n"
        "from agile_control.cli.options import only_json_on_stdout, print_json\n"
        "with only_json_on_stdout():\n"
        "    print('from Python')\n"
        "    print_json({'a': 1})\n"
        "    ctypes.CDLL(None).printf(b'from C')\n"
        "    os.system('echo from a child')\n"
    )
    assert json.loads(run.stdout) == {"a": 1}
    assert all(f"from {source}" in run.stderr for source in ("Python", "C", "a child"))


def test_json_holds_only_what_any_parser_reads(capsys):
    result = {"v": np.array([1.0, np.nan]), "n": np.int64(2), "in": [(np.inf, Path("a"))]}
    with options.only_json_on_stdout():
        options.print_json(result)
    assert json.loads(capsys.readouterr().out) == {"v": [1.0, None], "n": 2, "in": [[None, "a"]]}


def test_set_wins_over_files_and_later_files_over_earlier(tmp_path):
    (tmp_path / "a.yaml").write_text("vehicle: {mass: 0.7, arm_length: 0.15}")
    (tmp_path / "b.yaml").write_text("vehicle: {mass: 0.8, arm_length: 0.16}")
    config = options.config_from(
        parse(
            *("--config", tmp_path / "a.yaml", "--config", tmp_path / "b.yaml"),
            *("--set", "vehicle.mass=0.9", "--set", "vehicle.inertia=[3e-3, 3e-3, 5e-3]"),
            *("--controller", "dfbc"),
        )
    )
    assert (config.vehicle.mass, config.vehicle.arm_length) == (0.9, 0.16)
    assert list(config.vehicle.inertia) == [0.003, 0.003, 0.005]
    assert config.controller == "dfbc"


@pytest.mark.parametrize("setting", ["vehicle.mass", "=1", "vehicle.drag=[1, 2"])
def test_a_malformed_setting_is_named(setting):
    with pytest.raises(InputError, match=f"--set .?{setting.partition('=')[0]}"):
        options.overrides_from(parse("--set", setting))


def test_earlier_results_are_moved_aside_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for run in "abc":
        folder = options.output_directory(parse("--out", tmp_path), ["summary.json", "bag"])
        (folder / "summary.json").write_text(run)
    assert [(tmp_path / name).read_text() for name in ("summary.json", "notes.txt")] == [
        "c",
        "mine",
    ]
    assert [(tmp_path / f"earlier-{n}/summary.json").read_text() for n in (1, 2)] == ["a", "b"]


def test_runs_in_the_same_second_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len({options.output_directory(parse(), []) for _ in range(3)}) == 3


def test_a_folder_that_takes_no_files_is_refused_before_any_work():
    with pytest.raises(InputError, match="cannot write results to /proc"):
        options.output_directory(parse("--out", "/proc"), [])


def test_a_file_is_refused_as_the_output_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(InputError, match="taken: it is a file"):
        options.output_directory(parse("--out", tmp_path / "taken"), [])


@pytest.mark.parametrize(
    "words",
    [
        "sim --seed 0 --seed 2",
        "sim --controller nmpc --controller dfbc",
        "sim --controller nmpc --set controller=dfbc",
        "sim --laps 2 --set Trajectory.Laps=3",
        "sim --laps 2 --laps 3",
        "sim --heading path --heading 90",
        "sim ellipse:v=3,a=4,v=5",
        "check track:loop-a --offset 0,0,1 --offset 0,0,2",
        "study lab --world lab --set simulation.world=ideal",
        "launch flight config:=a.yaml config:=b.yaml",
        "campaign --flights 1 --flights 2",
        "replay bag --imu-topic a --imu-topic b",
        "bench-motors --props-off --port a --set link.port=b",
    ],
)
def test_a_second_value_for_an_option_is_refused(cli, words):
    run = cli(*words.split())
    assert run.returncode == 2 and "given twice" in run.stderr


def test_a_node_refuses_a_second_value_too(capsys):
    with pytest.raises(SystemExit, match="2"):
        node_main(["controller", "--preset=paper", "--preset=default"])
    assert "given twice" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["study lab", "campaign"])
@pytest.mark.parametrize(
    ("words", "compared"),
    [
        ("", ["nmpc", "dfbc"]),
        ("--set controller=dfbc", ["dfbc"]),
        ("--controller dfbc --controller NMPC --controller dfbc", ["dfbc", "nmpc"]),
    ],
)
def test_every_controller_that_is_named_is_compared(command, words, compared):
    args = build_parser(command.split()[0]).parse_args(f"{command} {words}".split())
    assert options.controllers_to_compare(args, options.config_from(args)) == compared


@pytest.mark.parametrize("option", ["--duration", "--time-scale", "--laps"])
@pytest.mark.parametrize("value", ["0", "-1", "nan", "inf"])
def test_a_length_must_be_above_zero_and_finite(cli, option, value):
    run = cli("check", "track:loop-a", f"{option}={value}")
    assert run.returncode == 2 and option[2:].replace("-", "_") in run.stderr
