"""The props-off check, against simulated boards on pseudo-terminals."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from link_helpers import board_config, board_on_a_port

from agile_control.cli.preflight import motors

RIGHT = [("fl", "cw"), ("fr", "ccw"), ("rr", "cw"), ("rl", "ccw")]
COMMAND = [sys.executable, "-m", "agile_control", "bench-motors", "--props-off"]
BETAFLIGHT = ["--set=link.protocol=betaflight", "--set=link.betaflight.power_cut_fitted=true"]


def failures(tmp_path, sightings=RIGHT, tamper=lambda sensors: None):
    config = board_config("firmware", **{"link.port": str(tmp_path / "board"), "sample_rate": 100})
    with board_on_a_port(config, config.link.port, tamper):
        findings = list(motors.check_motors(config, iter(sightings).__next__))
    assert len(findings) == 8
    return {finding.name: finding.fix for finding in findings if finding.verdict != "ok"}


def test_each_motor_turns_alone_and_in_order_and_all_stop(tmp_path):
    with board_on_a_port(board_config("firmware"), tmp_path / "board") as commands:
        result = subprocess.run(
            [*COMMAND, "--port", tmp_path / "board"],
            input="fl cw\nwhat?\nFR, ccw\nrr cw\nrl ccw\n",
            capture_output=True,
            text=True,
            timeout=300,
        )
    assert result.returncode == 0, result.stdout + result.stderr
    turning = np.array(commands) > 0
    assert turning.sum(axis=1).max() == 1
    assert np.all(np.diff(turning.argmax(axis=0)) > 0)
    assert not turning[-1].any()


def test_crossed_speed_feedback_is_named(tmp_path):
    def cross(sensors):
        sensors.rotor_speeds[:2] = sensors.rotor_speeds[[1, 0]]

    found = failures(tmp_path, tamper=cross)
    assert list(found) == ["rotor 1 speed", "rotor 2 speed"]
    assert "reading of rotor 2" in found["rotor 1 speed"]


def test_missing_and_electrical_speeds_are_named(tmp_path):
    def spoil(sensors):
        sensors.rotor_speeds[2:] *= [np.nan, 7]

    found = failures(tmp_path, tamper=spoil)
    assert list(found) == ["rotor 3 speed", "rotor 4 speed"]
    assert "telemetry" in found["rotor 3 speed"]
    assert "pole count" in found["rotor 4 speed"]


def test_a_wrong_place_a_wrong_direction_and_no_answer_each_fail(tmp_path):
    found = failures(tmp_path, [("rr", "cw"), ("fr", "cw"), None, RIGHT[3]])
    assert list(found) == ["rotor 1 place", "rotor 2 place", "rotor 3 place"]
    assert "front left" in found["rotor 1 place"]
    assert "anticlockwise" in found["rotor 2 place"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_check_stops_betaflights_motor(tmp_path, ending):
    with (
        board_on_a_port(board_config("betaflight"), tmp_path / "board") as commands,
        subprocess.Popen(
            # The driver's watchdog runs on the wall clock, and must not be what stops the motor.
            [*COMMAND, *BETAFLIGHT, "--set=link.watchdog=2", "--port", tmp_path / "board"],
            stdin=subprocess.DEVNULL,
        ) as check,
    ):
        try:
            while check.poll() is None and not (commands and commands[-1].any()):
                time.sleep(0.01)
            check.send_signal(ending)
            assert check.wait(60) == 130
        finally:
            check.kill()
    assert not commands[-1].any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--port", "board"], "--props-off"),
        (["--props-off"], "link.port"),
        (["--props-off", "--port", "board", BETAFLIGHT[0]], "power cut"),
    ],
)
def test_it_refuses_to_start_unprepared(cli, arguments, cause):
    result = cli("bench-motors", *arguments)
    assert result.returncode == 2
    assert cause in result.stderr
