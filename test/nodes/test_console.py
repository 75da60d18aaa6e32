"""The console in a real terminal, and the rest of what another terminal sees of a vehicle."""

import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import sys
import termios
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from stack import AGILE_CONTROL, PATIENCE, SHORT, running, wait_for

from agile_control.config import load_config
from agile_control.nodes.console import screen
from agile_control.nodes.console.keys import Keys
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph

RELEASED = yaml.safe_load((Path(__file__).parents[1] / "released" / "interfaces.yaml").read_text())


def ordinary_terminal():
    """The environment of a shell in which nothing was exported."""
    ours = ("FASTDDS_", "FASTRTPS_", "ROS_AUTOMATIC_", "ROS_DOMAIN_ID", "COLUMNS", "LINES")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


class Terminal:
    def __init__(self, keyboard, process):
        self._keyboard, self.process, self._text = keyboard, process, ""

    def press(self, keys):
        os.write(self._keyboard, keys.encode())

    def shows(self, pattern):
        """Wait for a whole screen that holds the pattern."""
        deadline = time.monotonic() + PATIENCE
        while True:
            screens = re.findall(r"\x1b\[H(.*?)\x1b\[J", self._text, re.DOTALL)
            shown = re.sub(r"\x1b\[[\d;]*[mK]", "", screens[-1]) if screens else self._text
            if re.search(pattern, shown):
                return
            assert time.monotonic() < deadline and self.process.poll() is None, shown
            if select.select([self._keyboard], [], [], 0.1)[0]:
                self._text = self._text[-8000:] + os.read(self._keyboard, 65536).decode()


@contextmanager
def console(*options):
    keyboard, device = pty.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    before = termios.tcgetattr(device)
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), device)
    command = [*AGILE_CONTROL, "console", *map(str, options)]
    process = subprocess.Popen(command, env=ordinary_terminal(), **streams)
    try:
        yield Terminal(keyboard, process)
        assert process.wait(PATIENCE) == 0
        assert termios.tcgetattr(device) == before
    finally:
        process.kill()
        process.wait()
        os.close(keyboard)
        os.close(device)


@pytest.fixture(scope="module")
def vehicle(tmp_path_factory):
    config = load_config(overrides=SHORT | {"controller": "dfbc", "ros.clock": True})
    graph = Graph(config, True, composed=True, viz=True, namespace=f"lab/uav{os.getpid()}")
    with running(graph, tmp_path_factory.mktemp("session")) as client:
        wait_for(lambda: all(map(client.session.has_announced, ("controller", "sim", "viz"))))
        yield client


@pytest.mark.ros
def test_a_vehicle_offers_the_released_topics_and_services(vehicle):
    node = vehicle.node

    def missing():
        offered = dict(node.get_topic_names_and_types() + node.get_service_names_and_types())
        return [
            name
            for name, kind in (RELEASED["topics"] | RELEASED["services"]).items()
            if offered.get(node.resolve_topic_name(name)) != [kind]
        ]

    deadline = time.monotonic() + 60
    wait_for(lambda: not missing() or time.monotonic() > deadline)
    assert missing() == []


@pytest.mark.ros
def test_env_lets_an_ordinary_shell_see_the_vehicle_and_stops_its_stale_daemon(vehicle, tmp_path):
    (tmp_path / "ros2").write_text(f'#!/bin/sh\necho "$ROS_DOMAIN_ID $*" > {tmp_path}/called\n')
    (tmp_path / "ros2").chmod(0o755)
    domain = vehicle.node.context.get_domain_id()
    client = (
        "import os, sys, rclpy; from std_srvs.srv import Trigger\n"
        "assert os.environ['FASTDDS_BUILTIN_TRANSPORTS'].startswith('SHM')\n"
        "rclpy.init(); node = rclpy.create_node('user')\n"
        "assert node.create_client(Trigger, sys.argv[1]).wait_for_service(120)"
    )
    script = 'eval "$("$0" -m agile_control env --domain $1)" && "$0" -c "$2" "$3"'
    kill = vehicle.node.resolve_topic_name("kill")
    subprocess.run(
        ["sh", "-c", script, sys.executable, str(domain), client, kill],
        env=ordinary_terminal() | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        check=True,
        timeout=PATIENCE,
    )
    assert (tmp_path / "called").read_text() == f"{domain} daemon stop\n"


@pytest.mark.ros
def test_the_console_finds_the_vehicle_and_flies_it_with_single_keys(vehicle, tmp_path):
    (hop := tmp_path / "hop.csv").write_text("t,x,y,z\n0,0,0,0.5\n0.6,0.1,0,0.5\n")
    trajectories = "track:absent", os.path.relpath(hop)
    with console(*trajectories, "--namespace", vehicle.node.get_namespace()) as terminal:
        terminal.shows(r"DISARMED  \(ready to arm")
        terminal.shows(r"Mocap +pose \d+ ms old")
        terminal.shows(r"Battery +1\d\.\d V")
        terminal.press("t")
        terminal.shows("takeoff REFUSED: .*disarmed")
        terminal.press("a")
        terminal.shows("Press y to arm(.|\n)*DISARMED")
        terminal.press("y")
        terminal.shows(r"ARMED  \(armed")
        terminal.press("t")
        terminal.shows(r"HOVER(.|\n)*Error +0\.0\d\d m")
        terminal.press("fy")
        terminal.shows("follow REFUSED: .*absent")
        terminal.press("nf")
        terminal.shows("Press y to start.*\nFollow +/")
        terminal.press("y")
        terminal.shows("follow accepted(.|\n)*Mode +HOVER(.|\n)*\ntrack")
        terminal.press("l")
        terminal.shows("land accepted")
        terminal.press("h")
        terminal.shows("hover (accepted|REFUSED)")  # it may have landed by now
        terminal.press("\x13k")  # Ctrl-S freezes an ordinary terminal
        terminal.shows("KILLED")
        terminal.press("q")
    statuses = vehicle.listen("status")
    assert vehicle.wait_for(lambda: statuses)[-1].mode == "killed"


@pytest.mark.ros
def test_without_a_vehicle_the_console_says_so_and_keeps_no_arming_for_later():
    with private_domain() as domain, console("--domain", domain) as terminal:
        terminal.shows("NO VEHICLE FOUND")
        terminal.press("ay")
        terminal.shows("arm: NOT SENT")
        terminal.press("\x03")


def test_the_console_refuses_to_run_outside_a_terminal(cli):
    run = cli("console")
    assert (run.returncode, "needs a terminal" in run.stderr) == (2, True)


@pytest.mark.parametrize(
    ("typed", "commands"),
    [
        ("hlk", ["hover", "land", "kill"]),
        ("K", ["kill"]),
        ("a", []),
        ("y", []),
        ("ay", ["arm"]),
        ("any", []),
        ("f", []),
        ("nfy", ["next", "follow"]),
        ("fny", []),
        ("fky", ["kill"]),
        ("aty", []),
        ("aky", ["kill"]),
        ("\x1b[Ay\x1b[H\x1bOQ\x1b[1;5H\x1b[[Ay", []),
        ("\x1bk", ["kill"]),
        ("\x1b[200~play the kill\x1b[201~l", ["land"]),
        ("q", []),
        ("\x03y", ["quit"]),
    ],
)
def test_only_deliberate_keys_command_an_armed_vehicle(typed, commands):
    assert Keys().read(typed, 0.0, armed=True) == commands


def test_a_question_and_an_unfinished_paste_both_lapse():
    keys = Keys()
    assert keys.read("a", 0.0, False) + keys.read("y", 6.0, False) == []
    assert keys.read("\x1b[200~k", 7.0, False) + keys.read("k", 8.0, False) == ["kill"]


@pytest.mark.ros
def test_another_packages_estimator_does_not_stop_the_screen():
    from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

    heard = {"/diagnostics": (DiagnosticArray(status=[DiagnosticStatus(name="/estimator")]), 0.0)}
    remote = SimpleNamespace(reply="", trajectories=[""], events=())
    remote.newest = lambda topic: heard.get(topic, (None, float("inf")))
    assert ("Mocap", "unknown", screen.WARNING) in screen.lines(remote, "", "")


def test_a_warning_cannot_send_codes_to_the_terminal_or_overflow_it():
    drawn = screen.drawing([screen.Line("Warning", "frame \x1b[2Jx " * 50)], 40, 5)
    rows = re.sub(r"\x1b\[(0m|K|H|J)", "", drawn).split("\r\n")
    assert len(rows) == 5
    assert all(len(row) < 40 and "\x1b" not in row for row in rows)
