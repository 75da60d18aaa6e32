"""The small parts under the nodes."""

import fcntl
import os
import subprocess
import sys

import numpy as np
import pytest
from stack import PATIENCE, client_in, wait_for

from agile_control.control.controller import ControllerFailure
from agile_control.core.messages import Sensors, cdr, topics
from agile_control.errors import InputError
from agile_control.nodes.controller.deadline import Deadline
from agile_control.nodes.launching import claims
from agile_control.nodes.launching.session import Session
from agile_control.nodes.timing import Durations


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        check=True,
    ).stdout


def test_durations_give_their_percentiles_within_two_percent():
    samples = np.random.default_rng(1).lognormal(-7, 1, 20_000)
    durations = Durations(deadline=0.002)
    assert durations.summary("x") == {}
    for sample in [*samples, 0.0, 1e3]:
        durations.add(sample)
    summary = durations.summary("x")
    assert summary["x_median_ms"] == pytest.approx(1e3 * np.median(samples), rel=0.021)
    assert summary["x_p99_ms"] == pytest.approx(1e3 * np.quantile(samples, 0.99), rel=0.03)
    assert summary["x_max_ms"] == 1e6
    assert durations.missed == (samples > 0.002).sum() + 1


def test_a_node_counts_as_dead_the_moment_its_process_is(tmp_path):
    session = Session(tmp_path)
    code = (
        "import sys, pathlib; from agile_control.nodes.launching.session import Session;"
        "session = Session(pathlib.Path(sys.argv[1])); session.announce('node'); input()"
    )
    assert not session.is_alive("node")
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE) as child:
        wait_for(lambda: session.is_alive("node"))
        assert session.process("node")[0] == child.pid
        child.kill()
    assert session.has_announced("node")
    assert not session.is_alive("node")


@pytest.fixture
def shared_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "SHARED_MEMORY", tmp_path)
    return tmp_path


def test_only_the_files_of_dead_participants_are_removed(shared_memory):
    dead = ["fastdds_port7661", "fastdds_port7661_el", "sem.fastdds_port7661_mutex"]
    kept = ["fastdds_0123456789abcdef", "fastdds_0123456789abcdef_el", "fast_and_personal"]
    for name in dead + kept:
        (shared_memory / name).touch()
    with (shared_memory / kept[1]).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        claims.remove_litter()
    assert sorted(path.name for path in shared_memory.iterdir()) == sorted(kept)


def test_a_run_shares_its_domain_with_no_other_run_or_program(shared_memory):
    with (shared_memory / "fastdds_port7650_sl").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        with claims.private_domain() as first, claims.private_domain() as second:
            assert (first, second) == (2, 3)
            with pytest.raises(InputError, match="another flight"), claims.private_domain(first):
                pass
            with claims.private_domain(first, "lab/uav2") as joined:
                assert joined == first
    assert not list(shared_memory.glob("agile*"))


def test_what_the_system_refuses_is_a_warning_with_its_fix():
    code = """
import os, resource
from agile_control.nodes.launching import scheduling
resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
resource.setrlimit(resource.RLIMIT_MEMLOCK, (0, 0))
if os.getuid() == 0:
    os.setuid(65534)
print(*scheduling.schedule_thread(50, [1000]), *scheduling.lock_memory(), sep="\\n")
"""
    priority, cores, memory = python(code).splitlines()
    assert "rtprio" in priority
    assert "[1000]" in cores
    assert "memlock" in memory


def test_pinning_reaches_threads_that_already_run():
    core = max(os.sched_getaffinity(0))
    code = f"""
import os, threading
from agile_control.nodes.launching import scheduling
thread = threading.Thread(target=threading.Event().wait, daemon=True)
thread.start()
print(scheduling.schedule_process(0, [{core}]), os.sched_getaffinity(thread.native_id))
"""
    assert python(code).strip() == f"[] {{{core}}}"


def test_a_loader_started_in_flight_does_not_import_at_the_flights_priority():
    code = """
import os, sys
from agile_control.nodes.controller import loader
from agile_control.nodes.launching import scheduling
if scheduling.schedule_thread(1, ()):
    raise SystemExit(print("refused"))
sys.executable = "true"  # which, unlike the loader, never lowers its own priority
child = loader.Loader()._running_child()
print(os.sched_getscheduler(child.pid) == os.SCHED_OTHER, os.sched_getparam(0).sched_priority)
"""
    if (said := python(code).strip()) == "refused":
        pytest.skip("needs permission for real-time priority")
    assert said == "True 1"


def test_the_clock_step_fault_moves_the_wall_clock_alone(tmp_path):
    code = f"""
import pathlib, time
from agile_control.nodes.launching import session
from agile_control.nodes.simulated import process_faults
before, run = time.time() - time.monotonic(), session.Session(pathlib.Path({str(tmp_path)!r}))
process_faults.follow_clock_steps(run)
run.post("clock", dict(step=-1e6))
print(time.time() - time.monotonic() - before)
"""
    assert float(python(code)) == pytest.approx(-1e6, abs=PATIENCE)


def test_a_users_controller_in_an_endless_loop_is_left_behind_and_stopped():
    class Endless:
        calls = 0

        def update(self, state, reference):
            self.calls += 1
            while True:
                pass

        def failure(self, what):
            return ControllerFailure(what, final=True)

    deadline = Deadline(endless := Endless(), 0.05)
    for _ in range(2):
        with pytest.raises(ControllerFailure, match="overran"):
            deadline.update(None, None)
    wait_for(lambda: not deadline._thread.is_alive())
    assert endless.calls <= 1


@pytest.mark.ros
def test_an_inbox_keeps_its_messages_from_the_executor_and_gives_them_in_order():
    from agile_control.nodes.transport import Inbox, Outlet, lossless

    with claims.private_domain() as domain, client_in(domain) as client:
        inbox = Inbox(client.node, topics.SENSORS, lossless(10))
        assert inbox.wait(0.001) is None
        outlet, heard = (
            Outlet(client.node, topics.SENSORS, lossless(10)),
            client.listen("sensors", 10),
        )
        for stamp in (1.0, 2.0, 3.0, 4.0):
            outlet.publish(cdr.encode(Sensors(stamp)))
        client.wait_for(lambda: len(heard) == 4)
        taken = [inbox.wait(PATIENCE), inbox.take(), inbox.newest()]
        assert [cdr.decode_into(data, Sensors()).stamp for data in taken] == [1, 2, 4]
        assert inbox.take() is None
        outlet.publish(cdr.encode(Sensors()))
        assert wait_for(inbox.take_with_origin)[2] == 5
