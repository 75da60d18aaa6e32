"""`agile-control doctor`. Verdicts that rest on timing are tested on given times."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from link_helpers import RATE_BOARDS, board_config, board_in_real_time, board_on_a_port

from agile_control.boards.driver import make_driver
from agile_control.cli.preflight import board, computer, controllers, mocap
from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.nodes.launching import middleware
from agile_control.nodes.launching.claims import private_domain
from agile_control.sim.board import Board
from agile_control.sim.pseudo_terminal import PseudoTerminal

CONFIG = load_config()
PUBLISHER = """
import time, rclpy
from geometry_msgs.msg import PoseStamped
rclpy.init()
node = rclpy.create_node("mocap")
publisher, pose = node.create_publisher(PoseStamped, "/vicon/quad", 10), PoseStamped()
pose.pose.position.x = 1500.0
print("ready", flush=True)
for _ in range(80000):
    pose.header.stamp = node.get_clock().now().to_msg()
    publisher.publish(pose)
    time.sleep(0.005)
"""


def only(group):
    others = {"computer", "controllers", "board", "mocap"} - {group}
    return ["doctor", "--json", *(f"--skip={other}" for other in others)]


def checks_of(result):
    checks = {check["name"]: check for check in json.loads(result.stdout)["checks"]}
    assert all(check["fix"] for check in checks.values() if check["verdict"] != "ok")
    return checks


def by_name(findings):
    return {finding.name: finding for finding in findings}


def test_a_missing_compiler_and_an_unusable_cache_fail_with_their_fixes(cli, tmp_path):
    (tmp_path / "file").touch()
    result = cli(*only("computer"), CC="no-such-cc", AGILE_CONTROL_CACHE=str(tmp_path / "file"))
    checks = checks_of(result)
    assert result.returncode == 1
    assert "build-essential" in checks["compiler"]["fix"]
    assert checks["cache"]["verdict"] == "fail"


def test_this_computers_compiler_and_cache_pass():
    assert computer.check_compiler().verdict == computer.check_cache().verdict == "ok"


def test_a_core_that_does_not_exist_fails():
    findings = by_name(computer.check_real_time(CONFIG.updated({"realtime.cores": [1023]})))
    assert findings["pinning"].verdict == "fail"
    assert findings["real time"].verdict != "fail"


@pytest.mark.parametrize(
    ("governor", "lowest", "verdict"),
    [("performance", 345600, "ok"), ("schedutil", 345600, "fail"), ("schedutil", 2035200, "ok")],
)
def test_only_a_core_that_may_slow_down_fails(tmp_path, governor, lowest, verdict):
    policy = tmp_path / "cpufreq" / "policy0"
    policy.mkdir(parents=True)
    (tmp_path / "cpufreq" / "policy1").mkdir()
    for name, value in {"governor": governor, "min_freq": lowest, "max_freq": 2035200}.items():
        (policy / f"scaling_{name}").write_text(f"{value}\n")
    assert computer.check_governor(tmp_path).verdict == verdict


@pytest.mark.parametrize(("slow", "verdict"), [(0.0009, "ok"), (0.0015, "warn"), (0.003, "fail")])
def test_a_controller_is_judged_by_its_slow_ticks(slow, verdict):
    times = [0.0001] * 97 + [slow] * 3
    assert controllers.fits("tick", times, 0.002, "fail", "").verdict == verdict


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
def test_every_solve_is_timed_whatever_the_vehicle_and_its_fence(vehicle):
    fence = {"safety.fence_min": [-1, -1, 0], "safety.fence_max": [1, 1, 2]}
    _, ticks, solves = controllers.fly_circle(load_config([vehicle], fence))
    assert len(ticks) + len(solves) == 2000
    assert len(solves) == pytest.approx(400, abs=5)


@pytest.mark.parametrize(
    ("body", "detail", "fix"),
    [
        ("return super().update(state, reference)", "median", ""),
        ("return reference.at(0.0).thrusts * 0", "take over", "relieved"),
        ("return 1 / 0", "take over", "ZeroDivisionError"),
        ("return (", "cannot be started", "SyntaxError"),
    ],
)
def test_a_users_controller_is_timed_or_its_error_is_given(tmp_path, body, detail, fix):
    template = (Path(__file__).parents[3] / "examples" / "my_controller.py").read_text()
    source = f"{template}class Mine(MyController):\n def update(self, state, reference): {body}"
    (tmp_path / "mine.py").write_text(source)
    config = CONFIG.updated({"controller": f"{tmp_path}/mine.py:Mine", "sample_rate": 100})
    finding = controllers.check_users_controller(config)
    assert detail in finding.detail and fix in finding.fix


def test_without_a_port_none_is_guessed(cli):
    result = cli(*only("board"))
    assert result.returncode == 1
    assert "--port" in checks_of(result)["serial port"]["fix"]


def test_a_sound_board_passes_and_no_motor_turns(cli, tmp_path):
    with board_on_a_port(board_config("firmware"), tmp_path / "board") as commands:
        result = cli(*only("board"), "--port", tmp_path / "board")
    assert result.returncode == 0, result.stderr
    names = ["serial port", "sample rate", "round trip", "IMU at rest", "vibration"]
    assert list(checks_of(result)) == names
    assert not np.any(commands)


def test_a_board_that_sends_g_for_metres_a_second_squared_fails(tmp_path):
    config = CONFIG.updated({"link.port": str(tmp_path / "board")})
    with board_on_a_port(config, config.link.port, lambda s: np.divide(s.accel, 9.81, s.accel)):
        assert (
            by_name(board.check_board(config, tmp_path.joinpath))["IMU at rest"].verdict == "fail"
        )


@pytest.mark.parametrize(
    ("shake", "spikes", "fix"), [(5.0, 0, ""), (15.0, 0, "propellers"), (0.1, 20, "clips")]
)
def test_high_vibration_and_clipping_are_warned_of(shake, spikes, fix):
    accel = np.random.default_rng(0).normal([0, 0, 9.81], shake, (1000, 3))
    accel[:spikes, 2] = 156.9
    _, finding = board.judge_imu([Sensors(accel=row) for row in accel], CONFIG)
    assert finding.verdict == ("warn" if fix else "ok")
    assert fix in finding.fix


@pytest.mark.parametrize("kind", RATE_BOARDS)
def test_a_board_that_takes_rates_is_asked_about_its_set_up(tmp_path, kind):
    config = board_config(kind, **{"link.port": str(tmp_path / "board"), "sample_rate": 100})
    device = Board(config)
    device.set_fault("radio-kill", True)
    if kind == "betaflight-rates":
        device.device.settings["msp_override_failsafe"], fix = "ON", "msp_override_failsafe"
    else:
        fix = "COM_OF_LOSS_T" if kind == "px4" else "GUID_TIMEOUT"
        device.device.parameters[fix] = 3.0
    with board_in_real_time(device, config):
        findings = list(board.check_board(config, tmp_path.joinpath))
    (failure,) = (each for each in findings if (each.name, each.verdict) == ("set-up", "fail"))
    assert fix in failure.fix
    assert {by_name(findings)[name].verdict for name in ("serial port", "IMU at rest")} == {"ok"}
    assert "radio" in by_name(findings)


def test_a_silent_port_and_the_missing_power_cut_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(board, "PATIENCE", 0.05)
    terminal = PseudoTerminal(tmp_path / "board")
    config = CONFIG.updated({"link.port": terminal.path, "link.protocol": "betaflight"})
    findings = by_name(board.check_board(config, tmp_path.joinpath))
    terminal.close()
    assert "power_cut_fitted" in findings["power cut"].fix
    assert "TX and RX" in findings["serial port"].fix


@pytest.mark.parametrize(
    ("period", "lost", "trip", "name", "fix"),
    [
        (0.001, 0, 0.001, "sample rate", "sample_rate"),
        (0.002, 50, 0.001, "sample rate", "ground wire"),
        (0.002, 0, 0.016, "round trip", "latency_timer"),
        (0.002, 0, np.nan, "round trip", "hears no commands"),
    ],
)
def test_each_fault_of_the_link_has_its_own_fix(period, lost, trip, name, fix):
    samples, driver = [Sensors(period * tick) for tick in range(1000)], make_driver(CONFIG)
    driver.counters.samples_lost = lost
    findings = board.judge_rate(samples, driver, CONFIG), board.judge_round_trip([trip] * 9, CONFIG)
    (failure,) = (finding for finding in findings if finding.verdict != "ok")
    assert (failure.name, failure.verdict) == (name, "fail")
    assert fix in failure.fix


@pytest.mark.parametrize(
    ("rate", "delay", "x", "expected"),
    [
        (200, 0.004, 1.5, {}),
        (20, 0.004, 1.5, {"mocap rate": "fail"}),
        (200, 0.08, 1.5, {"mocap delay": "fail"}),
        (200, -3600, 1.5, {"mocap delay": "warn"}),
        (200, None, 1.5, {"mocap delay": "warn"}),
        (200, 0.004, 1500, {"mocap poses": "fail"}),
        (200, 0.004, 0, {"mocap poses": "fail"}),
        (200, 0.004, np.nan, {"mocap poses": "fail"}),
    ],
)
def test_each_fault_of_the_mocap_is_told_apart(rate, delay, x, expected):
    heard = [
        (arrival, Pose(0 if delay is None else arrival - delay, np.array([x, 0.0, 0.0])))
        for arrival in 1e9 + np.arange(100) / rate
    ]
    findings = mocap.judge_poses(heard, CONFIG)
    assert {f.name: f.verdict for f in findings if f.verdict != "ok"} == expected


@pytest.mark.ros
def test_poses_in_millimetres_on_a_real_topic_are_heard_and_named(cli):
    with private_domain() as domain:
        environment = middleware.environment() | {"ROS_DOMAIN_ID": str(domain)}
        with subprocess.Popen(
            [sys.executable, "-c", PUBLISHER], env=os.environ | environment, stdout=subprocess.PIPE
        ) as publisher:
            try:
                publisher.stdout.readline()
                # On a busy computer, discovery may outlast the doctor's patience.
                for _ in range(10):
                    result = cli(*only("mocap"), "--mocap-topic", "/vicon/quad", **environment)
                    if "mocap poses" in checks_of(result):
                        break
            finally:
                publisher.kill()
    assert "estimator.mocap_scale" in checks_of(result)["mocap poses"]["fix"]


@pytest.mark.ros
def test_an_impossible_topic_name_is_bad_input(cli):
    result = cli(*only("mocap"), "--mocap-topic", "my quad")
    assert result.returncode == 2
    assert "--mocap-topic" in result.stderr and "Traceback" not in result.stderr
