"""Signals to real processes: the vehicle lands before they end. All flights are in lockstep."""

import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml
from stack import AGILE_CONTROL, PATIENCE, SHORT, SHORT_OPTIONS, client_in, running, wait_for

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.logs.bag import Bag
from agile_control.nodes.launching.claims import Address, RotorFlag, is_locked, private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.signals import Signals
from agile_control.resources import share_path

pytestmark = pytest.mark.slow

ROS2 = [sys.executable, "-c", "from ros2cli.cli import main; raise SystemExit(main())"]
SITL = ["config:=short.yaml", "bag:=.", "viz:=false"]
FLY = [*AGILE_CONTROL, "fly", "--wait", "--config=short.yaml", "--out=."]
STARTS = {
    "fly": [*FLY, "--composed"],
    "fly apart": FLY,
    "launch": [*AGILE_CONTROL, "launch", "sitl", *SITL, "composed:=true"],
    "ros2": [*ROS2, "launch", share_path("launch") / "sitl.launch.py", *SITL, "composed:=true"],
}
STARTS["ros2, which forwards"] = [*STARTS["ros2"], "--noninteractive"]
needs_launch = pytest.mark.skipif(not find_spec("ros2launch"), reason="needs `ros2 launch`")
ROS2_STARTS = [pytest.param(name, marks=needs_launch) for name in STARTS if "ros2" in name]


def descendants(pid):
    """Their command lines, by process id."""
    found = {}
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in map(int, path.read_text().split()):
            found[child] = Path(f"/proc/{child}/cmdline").read_text().split("\0")
            found |= descendants(child)
    return found


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


class Terminal:
    """A program on a terminal of its own, as under SSH."""

    def __init__(self, words, folder, **environment):
        self._master, slave = pty.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *words],
            cwd=folder,
            env=os.environ | environment,
            **dict.fromkeys(("stdin", "stdout", "stderr"), slave),
        )
        os.close(slave)
        os.set_blocking(self._master, False)
        self.pids, self._screen = {}, b""

    @property
    def screen(self):
        with suppress(OSError):
            while self._master and (data := os.read(self._master, 1 << 16)):
                self._screen += data
        return self._screen.decode()

    def type(self, keys):
        os.write(self._master, keys)

    def hang_up(self):
        if self._master:
            os.close(self._master)
        self._master = 0

    def node(self, name):
        return next(pid for pid, words in self.pids.items() if words[3:4] == [name])

    def wait(self):
        wait_for(lambda: self.screen is not None and not any(map(is_running, self.pids)))
        return self.process.wait(PATIENCE)


@contextmanager
def hovering(folder, start, **settings):
    """A terminal whose vehicle hovers at 1 m, and a client of that vehicle."""
    settings = SHORT | {"controller": "dfbc", "safety.takeoff_height": 1.0} | settings
    (folder / "short.yaml").write_text(yaml.safe_dump(settings))
    with private_domain() as domain, client_in(domain) as client:
        words = STARTS[start]
        if "fly" in start:  # it reserves the domain itself
            Path(f"/dev/shm/agile_control_domain_{domain}").unlink()
            words = [*words, f"--domain={domain}"]
        place = {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": "log", "TMPDIR": str(folder)}
        terminal = Terminal(words, folder, **place)
        try:
            heard = client.listen(topics.STATUS, 100)

            def is_met(condition):
                screen = terminal.screen
                assert any(map(is_running, [terminal.process.pid, *terminal.pids])), screen
                return heard and condition(heard[-1])

            client.until = lambda condition: client.wait_for(lambda: is_met(condition))
            client.until(lambda status: status.can_arm)
            terminal.pids = descendants(terminal.process.pid) | {terminal.process.pid: []}
            assert client.call("arm").success and client.call("takeoff").success
            client.until(lambda status: status.mode == "hover")
            yield terminal, client
        finally:
            for pid in filter(is_running, [terminal.process.pid, *terminal.pids]):
                os.kill(pid, signal.SIGKILL)
            terminal.process.wait()
            terminal.hang_up()


def whole_bag(folder):
    assert (folder / "bag" / "metadata.yaml").exists()
    bag = Bag(folder / "bag")
    assert not bag.notices
    return bag


def assert_landed(folder, reason="told to stop"):
    bag = whole_bag(folder)
    truth, events = bag.table(topics.TRUTH), bag.table(topics.EVENTS)
    assert truth["position"][:, 2].max() > 0.9
    assert truth["position"][-1, 2] < 0.02 and truth["rotor_speeds"][-1].max() < 10
    assert truth["velocity"][:, 2].min() > -1.5  # a fall from there ends at 4 m/s
    assert any(reason in text for text in events["reason"])
    assert "landed" in events["reason"]


@pytest.mark.ros
@pytest.mark.parametrize("start", ["fly apart", *ROS2_STARTS])
def test_ctrl_c_lands_and_says_so_and_no_command_calls_that_off(tmp_path, start):
    with hovering(tmp_path, start) as (terminal, client):
        assert client.call("hover").success
        terminal.type(b"\x03")
        client.until(lambda status: status.failsafe)
        # In lockstep this holds the landing up, so that the commands cannot come too late.
        os.kill(terminal.node("sim"), signal.SIGSTOP)
        replies = [client.call(name) for name in ("hover", "arm", "resume")]
        os.kill(terminal.node("sim"), signal.SIGCONT)
        assert terminal.wait() == 0
        assert "the vehicle lands" in terminal.screen and "Traceback" not in terminal.screen
    assert all("told to stop" in reply.message and not reply.success for reply in replies)
    assert_landed(tmp_path)


@pytest.mark.ros
@pytest.mark.parametrize("start", ["fly", *ROS2_STARTS])
def test_a_second_ctrl_c_kills(tmp_path, start):
    with hovering(tmp_path, start, **{"safety.landing_speed": 0.2}) as (terminal, client):
        terminal.type(b"\x03")
        client.until(lambda status: status.mode == "land")
        time.sleep(0.3)
        terminal.type(b"\x03")
        terminal.wait()
        assert "killing the motors" in terminal.screen
    bag = whole_bag(tmp_path)
    assert "killed" in bag.table(topics.EVENTS)["mode"]
    assert "landed" not in bag.table(topics.EVENTS)["reason"]
    assert not bag.table(topics.ROTOR_COMMAND)["armed"][-1]


@pytest.mark.ros
@pytest.mark.parametrize("start", ["fly", *ROS2_STARTS[:1]])
def test_a_hang_up_lands_though_the_controller_prints_to_the_dead_terminal(tmp_path, start):
    (tmp_path / "mine.py").write_text(
        (Path(__file__).parents[2] / "examples" / "my_controller.py").read_text()
        + "class Talker(MyController):\n"
        + "    def update(self, *arguments):\n"
        + "        print(flush=True)\n"
        + "        return super().update(*arguments)\n"
    )
    with hovering(tmp_path, start, controller="mine.py:Talker") as (terminal, _):
        terminal.hang_up()
        terminal.wait()
    assert_landed(tmp_path)
    assert not any("Error" in text for text in whole_bag(tmp_path).table(topics.EVENTS)["reason"])


@pytest.mark.ros
@pytest.mark.parametrize("start", ["launch", *ROS2_STARTS[:1]])
def test_composes_stop_signal_lands_however_often_it_comes(tmp_path, start):
    text = (Path(__file__).parents[2] / "docker" / "compose.yaml").read_text()
    service = yaml.safe_load(text)["services"]["flight"]
    assert service["command"][:2] == ["agile-control", "launch"]
    assert service["stop_grace_period"].endswith("h")
    with hovering(tmp_path, start) as (terminal, client):
        terminal.process.send_signal(signal.Signals[service["stop_signal"]])
        client.until(lambda status: status.mode == "land")
        for pid in [terminal.process.pid, *map(terminal.node, ("onboard", "sim", "recorder"))]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        if start == "launch":  # a container ends with this process
            wait_for(lambda: terminal.screen and terminal.process.poll() is not None)
            assert not any(map(is_running, terminal.pids))
        terminal.wait()
        assert "the vehicle lands" in terminal.screen
    assert_landed(tmp_path)
    assert not list(tmp_path.glob("agile-*"))


@pytest.mark.ros
def test_the_backup_lands_when_the_controller_and_the_supervisor_are_both_killed(tmp_path):
    with hovering(tmp_path, "fly apart") as (terminal, _):
        os.kill(terminal.node("controller"), signal.SIGKILL)
        terminal.process.kill()
        terminal.wait()
    assert_landed(tmp_path, "backup is landing")


@pytest.mark.ros
def test_a_node_lands_the_vehicle_with_no_help_from_the_supervisor(tmp_path):
    with hovering(tmp_path, "fly") as (terminal, _):
        os.kill(terminal.node("onboard"), signal.SIGQUIT)
        wait_for(lambda: terminal.screen and not is_running(terminal.node("onboard")))
        terminal.type(b"\x03")
        terminal.wait()
        assert "the vehicle lands" not in terminal.screen
    assert_landed(tmp_path)


@pytest.mark.ros
def test_a_vehicle_that_the_safety_pilot_flies_stays_the_pilots_and_that_is_said(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,0,0,0.5\n2,0.2,0,0.5\n")
    options = [*SHORT_OPTIONS, "--set=link.protocol=mavlink", "--fault=radio-takeover@0"]
    words = [*AGILE_CONTROL, "fly", "path.csv", "--controller=dfbc", "--composed", "--out=."]
    terminal = Terminal([*words, *options], tmp_path)
    try:
        wait_for(lambda: "manual" in terminal.screen or terminal.process.poll() is not None)
        terminal.type(b"\x03")
        assert terminal.process.wait(PATIENCE) == 130
        assert "the safety pilot has the vehicle" in terminal.screen
    finally:
        terminal.process.kill()
        terminal.hang_up()
    truth = whole_bag(tmp_path).table(topics.TRUTH)
    assert truth["rotor_speeds"][-1].min() > 500 and truth["position"][-1, 2] > 0.3


@pytest.mark.ros
def test_a_node_that_was_started_alone_asks_for_the_landing_and_then_for_the_kill(tmp_path):
    from std_srvs.srv import Trigger

    graph = Graph(load_config(overrides={"link.port": "unused"}), False, namespace="uav1")
    with running(graph, tmp_path, "estimator") as client:
        asked, node = [], client.children["estimator"]
        for name in ("land_for_good", "kill"):
            client.node.create_service(
                Trigger, name, lambda _, reply, name=name: asked.append(name) or reply
            )
        flag = RotorFlag(Address(client.node.context.get_domain_id(), "uav1"))
        flag.update(0.0), flag.hear(armed=True), flag.update(0.0)
        client.parameter("estimator", "controller")
        node.send_signal(signal.SIGINT)
        client.wait_for(lambda: asked or node.poll() is not None)
        with pytest.raises(subprocess.TimeoutExpired):
            node.wait(1)
        node.send_signal(signal.SIGINT)
        assert node.wait(PATIENCE) == 0
        client.wait_for(lambda: len(asked) == 2)
        flag.close()
    assert asked == ["land_for_good", "kill"]


@pytest.mark.parametrize(("last", "seconds"), [([False], 0.5), ([], 3.0)])
def test_the_flag_falls_soon_after_disarming_or_when_no_command_comes(last, seconds):
    with private_domain() as domain:
        flag, seen = RotorFlag(Address(domain, "")), []
        for now, commands in [
            (0, [False]),
            (9, [True, *last]),
            (8.9 + seconds, last),
            (9.1 + seconds, []),
        ]:
            flag.update(now)
            seen.append(is_locked(flag.file))
            for armed in commands:
                flag.hear(armed)
        flag.close()
    assert seen == [False, False, True, False]


def test_another_flight_that_clears_up_in_the_domain_cannot_hide_the_flag():
    flag = RotorFlag(Address(229, "uav1"))
    with private_domain(229):
        flag.update(0.0)
    flag.hear(armed=True)
    with private_domain(229):
        flag.update(0.1)
    assert is_locked(flag.file)
    flag.close()


@pytest.mark.ros
def test_a_launch_whose_node_does_not_start_leaves_no_bag(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import glob, sys, time\n"
        "class Mine:\n"
        "    def update(self, state, reference): ...\n"
        "while 'onboard' in sys.argv:\n"
        "    assert not glob.glob('agile-*/recorder.ready')\n"
        "    time.sleep(0.1)\n"
    )
    words = ["launch", "sitl", "controller:=mine.py:Mine", "composed:=true", "viz:=false", "bag:=."]
    with private_domain() as domain:
        terminal = Terminal(
            [*AGILE_CONTROL, *words], tmp_path, ROS_DOMAIN_ID=str(domain), TMPDIR=str(tmp_path)
        )
        wait_for(lambda: terminal.screen is not None and terminal.process.poll() is not None)
    assert terminal.process.returncode == 2
    assert "onboard node did not start" in terminal.screen
    assert not (tmp_path / "bag").exists()


def test_only_a_second_ctrl_c_kills_and_not_its_echo_or_any_other_signal(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    with Signals() as signals:
        for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGQUIT, signal.SIGINT):
            now[0] += 5
            signal.raise_signal(number)
            now[0] += 0.1
            signal.raise_signal(number)
        assert (signals.first, signals.must_kill) == ("SIGHUP", False)
        now[0] += 0.2
        signal.raise_signal(signal.SIGINT)
        assert signals.must_kill
