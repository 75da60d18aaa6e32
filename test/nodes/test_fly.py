"""Whole flights through the real processes. All but one are in lockstep, so load cannot matter."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from stack import AGILE_CONTROL, PATIENCE, SHORT, SHORT_OPTIONS, bound_sockets

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight
from agile_control.logs.score import summarise
from agile_control.nodes.launching import supervisor
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.reference import load_trajectory

pytestmark = pytest.mark.slow

WAYPOINTS = "t,x,y,z\n0,0,0,0.5\n0.8,0.6,0.3,0.7\n1.6,1.2,0,0.5\n"
BLOCKING = """
class Blocking(MyController):
    def update(self, state, reference):
        if state.position[0] > 0.3:
            __import__("threading").Event().wait()
        return super().update(state, reference)
"""
STAGES = ("bridge", "estimator", "controller", "inner_loop")


def command(folder, verb, *options):
    (folder / "path.csv").write_text(WAYPOINTS)
    out = ["--json", "--out", folder]
    return [*AGILE_CONTROL, verb, folder / "path.csv", *SHORT_OPTIONS, *out, *options]


def run(folder, verb, *options):
    done = subprocess.run(
        command(folder, verb, *options), capture_output=True, text=True, timeout=PATIENCE
    )
    assert "Traceback" not in done.stderr, done.stderr
    summary = json.loads(done.stdout)
    assert done.returncode == (summary["outcome"] != "completed"), done.stderr
    return summary


def nodes_of(parent):
    """The process ids of its nodes, by name."""
    tasks = Path(f"/proc/{parent}/task").glob("*/children")
    children = "".join(path.read_text() for path in tasks).split()
    lines = {pid: Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in children}
    return {line[3]: int(pid) for pid, line in lines.items() if "agile_control.nodes" in line}


@pytest.fixture
def upset(tmp_path, capfd):
    """Fly DFBC into a fault as `fly` does, but for the costly report."""

    def fly(fault, watch=lambda _: None, height=0.0, composed=False):
        (tmp_path / "path.csv").write_text(WAYPOINTS)
        settings = {"controller": "dfbc", "trajectory.offset": [0, 0, height]}
        config = load_config(overrides=SHORT | settings)
        path = load_trajectory(str(tmp_path / "path.csv"), config)
        graph = Graph(config, True, path, out=tmp_path, faults=(fault,), composed=composed)
        with private_domain() as domain:
            summary = supervisor.fly(graph, domain, watch).summary
        assert "Traceback" not in capfd.readouterr().err
        return summary

    return fly


@contextmanager
def flying(folder, *options):
    """A flight that has taken off, and the process ids of its nodes by name."""
    with subprocess.Popen(
        command(folder, "fly", *options), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("takeoff" in line for line in process.stderr)
            yield process, nodes_of(process.pid)
        finally:
            process.kill()


def path_of(folder):
    return Bag(folder / "bag").table(topics.TRUTH)["position"]


def diagnostics(folder):
    """Each node's rows, read by a library that is not ours."""
    rows = {}
    with AnyReader([folder / "bag"]) as reader:
        wanted = [each for each in reader.connections if each.topic == topics.DIAGNOSTICS]
        for connection, _, data in reader.messages(wanted):
            for row in reader.deserialize(data, connection.msgtype).status:
                rows.setdefault(row.name.lstrip("/"), []).append(row)
    return rows


def said(folder, node):
    """All that `status`, and that a node's row in /diagnostics, ever said."""
    status = Bag(folder / "bag").table(topics.STATUS)
    fields = ("reason", "warning", "failsafe_reason")
    in_status = " ".join({str(text) for field in fields for text in status[field]})
    return in_status, " ".join(row.message for row in diagnostics(folder)[node])


@pytest.fixture(scope="module")
def lap(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lap")
    return folder, run(folder, "fly", "--fault=solver-overrun@0.5", "--fault=link-noise@1+0.4")


@pytest.mark.ros
def test_fly_agrees_with_sim(lap, tmp_path, cli):
    folder, flown = lap
    words = command(tmp_path, "sim", "--fault=solver-overrun@0.5", "--fault=link-noise@1+0.4")
    simulated = json.loads(cli(*words[len(AGILE_CONTROL) :]).stdout)
    assert flown["outcome"] == simulated["outcome"] == "completed"
    assert flown["position_rmse"] < 0.02
    ours, theirs = path_of(folder), path_of(tmp_path)
    count = min(len(ours), len(theirs))
    assert np.sqrt(np.mean(np.sum((ours[:count] - theirs[:count]) ** 2, axis=1))) < 0.01


@pytest.mark.ros
def test_the_clock_does_not_outrun_the_wall_clock(lap):
    assert lap[1]["realtime_factor"] < 1.01


@pytest.mark.ros
def test_the_bag_replays_exactly(lap, cli):
    replayed = json.loads(cli("replay", lap[0] / "bag", "--json").stdout)
    assert replayed["max_command_difference"] <= 1e-9


@pytest.mark.ros
def test_a_noisy_link_is_reported(lap):
    assert all("losing frames" in text for text in said(lap[0], "bridge"))


@pytest.mark.ros
def test_dfbc_flies_on_after_an_overrun(lap):
    folder, summary = lap
    assert summary["solver_failures"] >= 1
    assert all("overran" in text for text in said(folder, "controller"))


@pytest.mark.ros
def test_diagnostics_hold_rates_latencies_solve_times_link_errors_and_innovations(lap):
    rows = diagnostics(lap[0])
    last = {name: {pair.key: pair.value for pair in rows[name][-1].values} for name in STAGES}
    assert all(max(float(row.values[0].value) for row in rows[name]) > 0 for name in STAGES)
    assert float(last["bridge"]["latency_median_ms"]) > 0
    assert int(last["bridge"]["damaged_frames"]) > 0
    assert float(last["controller"]["solve_median_ms"]) > 0
    assert 0 < float(last["estimator"]["position_innovation_m"]) < 0.01


@pytest.mark.ros
def test_composed_and_frozen_for_a_while_flies_the_very_same_flight(lap, tmp_path):
    faults = ["--fault=solver-overrun@0.5", "--fault=link-noise@1+0.4"]
    with flying(tmp_path, "--composed", *faults) as (process, nodes):
        assert set(nodes) == {"onboard", "sim", "recorder"}
        os.kill(nodes["onboard"], signal.SIGSTOP)
        time.sleep(3)
        os.kill(nodes["onboard"], signal.SIGCONT)
        process.communicate(timeout=PATIENCE)
    assert np.array_equal(path_of(tmp_path), path_of(lap[0]))


@pytest.mark.ros
def test_dfbc_flies_on_when_a_users_controller_blocks_for_ever(tmp_path, cli):
    example = Path(__file__).parents[2] / "examples" / "my_controller.py"
    (tmp_path / "mine.py").write_text(example.read_text() + BLOCKING)
    controller = f"--controller={tmp_path}/mine.py:Blocking"
    summary = run(tmp_path, "fly", "--composed", controller)
    assert summary["outcome"] == "relieved" and "Blocking overran" in summary["reason"]
    assert any("Blocking overran" in event["reason"] for event in summary["events"])
    commands = Bag(tmp_path / "bag").table(topics.THRUST_COMMAND)
    assert 0 < commands["fallback"][commands["airborne"]].mean() < 1
    replayed = json.loads(cli("replay", tmp_path / "bag", controller, "--json").stdout)
    assert replayed["max_command_difference"] <= 1e-9


@pytest.mark.ros
def test_a_stalled_recorder_a_full_disk_and_a_clock_step_leave_the_flight_alone(tmp_path):
    faults = ["recorder-stall@0+4", "disk-full@1.2", "clock-step@0.3+0.6:-3600"]
    options = ["--composed", "--offset=0,0,1", *(f"--fault={each}" for each in faults)]
    summary = run(tmp_path, "fly", "--controller=dfbc", *options)
    assert summary["outcome"] == "completed"
    assert summary["position_rmse"] < 0.02
    assert summary["track_duration"] == pytest.approx(1.6, abs=0.02)
    assert any("cannot be written" in notice for notice in summary["notices"])
    assert any("recorder node does not answer" in event["reason"] for event in summary["events"])


@pytest.mark.ros
def test_the_backup_lands_for_a_killed_controller_whose_successor_never_arms(tmp_path, upset):
    summary = upset("controller-kill@0.8+0.3")
    assert summary["outcome"] == "failsafe"
    assert all("controller" in text for text in said(tmp_path, "inner_loop"))
    commands = Bag(tmp_path / "bag").table(topics.THRUST_COMMAND)
    (gap,) = np.flatnonzero(np.diff(commands["stamp"]) > 0.2)[:1]
    assert commands["armed"][gap]
    assert not commands["armed"][gap + 1 :].any()
    assert path_of(tmp_path)[-1, 2] < 0.02


@pytest.mark.ros
def test_the_inner_loop_descends_on_the_imu_when_the_estimator_is_killed(tmp_path, upset):
    # Its successor must come after the first 0.3 s, in which the backup would hand back.
    summary = upset("estimator-kill@0.8+0.5")
    assert summary["outcome"] == "failsafe"
    assert all("estimator" in text for text in said(tmp_path, "inner_loop"))
    bag = Bag(tmp_path / "bag")
    assert bag.table(topics.TRUTH)["velocity"][:, 2].min() > -1.5
    # Given states again by the estimator's successor, the controller does not take up its flight.
    assert "stand-down" in bag.table(topics.REQUESTS)["action"]
    assert not bag.table(topics.THRUST_COMMAND)["armed"][-1]


@pytest.mark.ros
@pytest.mark.parametrize(
    ("fault", "reason"),
    [("port-unplug", "Plug in"), ("link-loss", "watchdog"), ("inner-loop-kill", "watchdog")],
)
def test_the_motors_stop_and_stay_stopped_when_the_fault_is_over(tmp_path, upset, fault, reason):
    nodes, shared, exposed = {}, set(), []

    def look(status):
        if status.mode == "takeoff" and not nodes:
            nodes.update(nodes_of(os.getpid()))
            maps = "".join(Path(f"/proc/{pid}/maps").read_text() for pid in nodes.values())
            shared.update(word for word in maps.split() if word.startswith("/dev/shm/fast"))
            exposed.extend(name for name, pid in nodes.items() if bound_sockets(pid))

    summary = upset(f"{fault}@0+0.25", look, height=1.0, composed="kill" not in fault)
    assert summary["outcome"] != "completed"
    bag = Bag(tmp_path / "bag")
    armed = bag.table(topics.SENSORS)["board_armed"].astype(int)
    assert np.diff(armed)[np.diff(armed) != 0].tolist() == [1, -1]
    assert bag.table(topics.TRUTH)["rotor_speeds"][-1].max() < 10
    assert summary["nodes"]["bridge"]["reconnects"] == fault.startswith("port")
    assert all(reason in text for text in said(tmp_path, "bridge"))

    # No node had a network, and nothing is left of any, not even of one that was killed.
    assert set(nodes) == {*(STAGES if "kill" in fault else ["onboard"]), "sim", "recorder"}
    assert not exposed
    assert not [pid for pid in nodes.values() if Path(f"/proc/{pid}").exists()]
    segments = [name for name in shared if "port" not in name]  # a port may have a new owner
    assert len(segments) >= len(nodes)
    assert not [name for name in segments if Path(name).exists()]


@pytest.mark.ros
def test_a_free_running_flight_reports_its_timing_and_replays_exactly(tmp_path, cli):
    # Nothing is asked of the outcome, which depends on the load of this computer.
    summary = run(
        tmp_path, "fly", "--controller=dfbc", "--realtime", "--composed", "--duration=0.2"
    )
    assert 0 < summary["latency_median_ms"] <= summary["latency_p99_ms"]
    assert 0 <= summary["missed_deadlines"] <= summary["samples"]
    assert summary["own_delay_ms"] >= 0
    replayed = json.loads(cli("replay", tmp_path / "bag", "--json").stdout)
    assert replayed["ticks"] > 100 and replayed["max_command_difference"] <= 1e-9


@pytest.mark.ros
def test_a_free_running_board_with_no_clock_is_stamped_by_the_simulators(tmp_path):
    words = [*AGILE_CONTROL, "fly", "--realtime", "--composed", "--controller=dfbc"]
    words += ["--set=link.protocol=betaflight-rates", "--set=sample_rate=100", "--out", tmp_path]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        line = next(line for line in process.stderr if re.search(r"\d s  (?!disarmed)", line))
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=200)
    assert 1 < float(line.split()[0]) < 12


@pytest.mark.ros
def test_fly_waits_in_a_namespace_for_the_example_client_and_then_for_ctrl_c(tmp_path):
    examples, namespace = Path(__file__).parents[2] / "examples", f"uav{os.getpid()}"
    (tmp_path / "path.csv").write_text(WAYPOINTS)
    words = [*AGILE_CONTROL, "fly", "--wait", "--composed", *SHORT_OPTIONS, "--out", tmp_path]
    words += ["--namespace", namespace, "--controller"]
    words += [f"{examples / 'my_rate_controller.py'}:MyRateController"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        try:
            domain = next(line for line in process.stderr if "ROS_DOMAIN_ID=" in line)
            script = 'eval "$("$0" -m agile_control env --domain $1)"; "$0" "$2" path.csv $3'
            given = re.search(r"=(\d+)", domain)[1], examples / "ros_client.py"
            client = ["sh", "-c", script, sys.executable, *given]
            client.append(f"--ros-args -r __ns:=/{namespace}")
            subprocess.run(client, cwd=tmp_path, check=True, timeout=PATIENCE)
        finally:
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, "agile-control analyze" in said) == (0, True)
    bag = Bag(tmp_path / "bag")
    assert list(bag.table(topics.REQUESTS)["action"]).count("arm") == 1
    summary = summarise(RecordedFlight(bag))
    assert (summary["outcome"], summary["flown_share"]) == ("completed", 1)
    assert summary["position_rmse"] < 0.05


def test_without_ros_fly_says_what_it_needs(tmp_path):
    hidden = "import sys; sys.modules['rclpy'] = None; import runpy;"
    hidden += "runpy.run_module('agile_control', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", hidden, "fly"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 2
    assert "ROS 2" in done.stderr
    assert "agile-control sim" in done.stderr
    assert not list(tmp_path.iterdir())
