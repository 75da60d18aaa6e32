"""A vehicle on a bench, and a ground station beyond a bad link, and a stranger.

It prints each stage that holds. `test_network.py` runs it in a new network namespace, which has no
route to anywhere.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from stack import AGILE_CONTROL, SHORT_OPTIONS, Bench, bound_sockets, running, wait_for

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.nodes.gateway.channel import NAMESAKE
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.srv import Follow

GROUND, ABSENT, STRANGER = "10.77.0.2", "10.77.0.3", "10.77.1.2"
ORDINARY = {
    "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
    "ROS_STATIC_PEERS": "",
}
LOSS = """table ip loss { chain in {
    type filter hook input priority 0; ip saddr != 127.0.0.1 numgen random mod 5 == 0 drop
}; }"""


def run(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True, timeout=60).stdout


class Computer:
    """Another network namespace, with its own shared memory, at the end of the cable `upN`."""

    def __init__(self, holder, number):
        self._enter = ["nsenter", "--net", "--mount", f"--target={holder}", f"--wd={os.getcwd()}"]
        run(*f"ip link add name up{number} type veth peer name down0 netns {holder}".split())
        for side, device, host in ((run, f"up{number}", 1), (self.run, "down0", 2)):
            side("ip", "address", "add", f"10.77.{number}.{host}/24", "dev", device)
            side("ip", "link", "set", "dev", device, "up")
            side("ip", "link", "set", "dev", "lo", "up")

    def run(self, *words):
        return run(*self._enter, *words)

    def start(self, *words, **pipes):
        """Start a program in a shell with ROS's defaults."""
        return subprocess.Popen(
            [*self._enter, *map(str, words)],
            env=os.environ | ORDINARY,
            text=True,
            preexec_fn=stop_with_parent,
            **pipes,
        )

    def start_station(self, domain):
        program, pipe = Path(__file__).with_name("ground_station.py"), subprocess.PIPE
        self._station = self.start(sys.executable, program, domain, stdin=pipe, stdout=pipe)

    def ask(self, line):
        print(line, file=self._station.stdin, flush=True)
        return json.loads(self._station.stdout.readline())

    def await_telemetry(self, count):
        before = self.ask("heard")
        wait_for(lambda: all(n >= before[name] + count for name, n in self.ask("heard").items()))


@contextmanager
def computer(number):
    command = [
        "unshare",
        "--net",
        "--mount",
        "sh",
        "-c",
        "mount -t tmpfs shm /dev/shm; echo; read _",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield Computer(holder.pid, number)


def throttle():
    """1 Mbit/s, behind a queue so long that a sender fills its socket before anything is lost."""
    run("sh", "-c", "tc qdisc add dev up0 root tbf rate 1mbit burst 4kb limit 4mb")


def backlog():
    return json.loads(run(*["tc", "-s", "-j", "qdisc", "show", "dev", "up0"]))[0]["backlog"]


def play(bench, rate):
    while True:
        bench.tick()
        time.sleep(1 / rate)


def main(folder):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this needs its own namespace"
    (folder / "secret.csv").write_text("hunter2\n")
    settings = {"admit": GROUND, "trajectory_folder": str(folder / "trajectories")}
    config = load_config(
        overrides={"link.port": str(folder / "tty"), "controller": "dfbc", "ros": settings}
    )
    # With one computer switched off.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_STATIC_PEERS"] = f"{GROUND};{ABSENT};{STRANGER}"
    graph, bench = Graph(config, simulated=False, composed=True, network=True), Bench(config)
    with computer(0) as ground, computer(1) as stranger, running(graph, folder) as client:
        domain = client.node.context.get_domain_id()
        stranger.start_station(domain)  # so that it is there as the gateways open their sockets
        statuses, reports = client.listen(topics.STATUS), client.listen(topics.DIAGNOSTICS, 100)
        wait_for(lambda: client.session.is_alive("gateway"))
        threading.Thread(target=play, args=(bench, 250), daemon=True).start()

        def figure(node, key, kind=int):
            rows = [row for each in reports for row in each.status if row.name == f"/{node}"]
            return kind({v.key: v.value for v in rows[-1].values}.get(key, 0)) if rows else 0

        def await_poses():
            goal = figure("estimator", "poses") + 20
            client.wait_for(lambda: figure("estimator", "poses") >= goal)

        def await_answers():
            goal = bench.answers + 100
            wait_for(lambda: bench.answers >= goal)

        def await_warning(text, is_there=True):
            client.wait_for(lambda: statuses and (text in statuses[-1].warning) == is_there)

        def doctor(*options):
            skipped = [f"--skip={group}" for group in ("computer", "controllers", "board")]
            command = [*AGILE_CONTROL, "doctor", "--network", "--json", *skipped, *options]
            shell = os.environ | ORDINARY | {"ROS_DOMAIN_ID": str(domain)}
            return subprocess.run(
                command, env=shell, capture_output=True, text=True, timeout=120
            ).stdout

        def simulate(name):
            options = ["--network", "--wait", "--composed", "--controller=dfbc", *SHORT_OPTIONS]
            options += [f"--domain={domain}", f"--out={folder / name}"]
            return ground.start(
                *AGILE_CONTROL, "fly", *options, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )

        stranger.await_telemetry(1)
        await_warning("ros.admit")
        for _ in range(5):
            stranger.ask("kill_unasked")
            stranger.ask("send_goal mars")
            stranger.await_telemetry(1)
        assert stranger.ask("services") == []
        assert "may only watch" in stranger.ask("console arm")
        assert "ros.admit" in doctor()
        assert "mocap rate" in doctor(f"--set=ros.admit={STRANGER}")
        client.wait_for(lambda: figure("estimator", "rate_hz", float))
        assert figure("estimator", "poses") == 0
        assert not [s for s in statuses if s.mode != "disarmed" or "mars" in s.warning]
        print("watched", flush=True)

        ground.start_station(domain)
        ground.await_telemetry(1)
        await_warning("ros.admit", False)
        wait_for(lambda: {"controller", "inner_loop"} <= set(ground.ask("nodes")))
        assert ground.ask("set control.command_delay 0.002")
        client.wait_for(lambda: ground.ask("send_goal moon") or "moon" in statuses[-1].warning)
        assert client.parameter("controller", "control.command_delay") == 0.002
        assert "absent.csv" in ground.ask("follow absent.csv")
        assert ground.ask("past_events")
        print("reachable", flush=True)

        refusal = ground.ask(f"follow {folder}/secret.csv")
        assert "ros.trajectory_folder" in refusal and "hunter2" not in refusal
        assert "hunter2" in client.call("follow", Follow, trajectory=f"{folder}/secret.csv").message
        print("confined", flush=True)

        exposed = [name for name, child in client.children.items() if bound_sockets(child.pid)]
        assert exposed == ["gateway", "open_gateway"]
        print("isolated", flush=True)

        latecomer = simulate("latecomer")
        assert "another namespace or ROS_DOMAIN_ID" in latecomer.communicate(timeout=300)[1]
        assert latecomer.returncode == 2
        print("refused", flush=True)

        # A simulation that began out of the vehicle's range, and so is on the network.
        run(*["tc", "qdisc", "add", "dev", "up0", "root", "pfifo", "limit", "0"])
        simulation = simulate("namesake")
        wait_for(lambda: "sim" in ground.ask("nodes"))
        run(*["tc", "qdisc", "delete", "dev", "up0", "root"])
        await_warning("takes no command")
        assert client.call("arm").message == NAMESAKE and not statuses[-1].can_arm
        ground.await_telemetry(20)
        ground.ask("set control.command_delay 0.004")
        ground.ask("send_goal venus")
        for service in ("arm", "takeoff", "kill"):
            ground.ask(f"call {service}")
        simulation.terminate()
        simulation.communicate(timeout=120)
        await_warning(NAMESAKE, False)
        assert client.parameter("controller", "control.command_delay") == 0.002
        assert not [s for s in statuses if s.mode != "disarmed" or "venus" in s.warning]
        assert client.call("arm").message != NAMESAKE
        print("deaf", flush=True)

        # From here on a stranger passes for one, which stops arming but not the operator's kill.
        stranger.ask("pass_for_a_simulation")
        await_warning(NAMESAKE)
        assert ground.ask("call arm") == {"success": False, "message": NAMESAKE}
        print("grounded", flush=True)

        client.children["open_gateway"].send_signal(signal.SIGSTOP)
        ground.await_telemetry(20)
        await_poses()
        client.children["open_gateway"].send_signal(signal.SIGCONT)
        print("unstalled", flush=True)

        throttle()
        goal = figure("relay", "messages_dropped") + 500
        client.wait_for(lambda: figure("relay", "messages_dropped") >= goal)
        await_poses()
        ground.await_telemetry(3)
        # A full socket would stand for 100 kB. Discovery comes in bursts, hence the median.
        backlogs = sorted(time.sleep(0.05) or backlog() for _ in range(15))
        assert backlogs[7] < 25_000, backlogs
        print("throttled", flush=True)

        ground.run("ip", "link", "set", "dev", "down0", "arp", "off")
        run("ip", "neighbour", "flush", "all")
        await_answers()
        client.children["gateway"].send_signal(signal.SIGSTOP)
        await_answers()
        client.children["gateway"].send_signal(signal.SIGCONT)
        ground.run("ip", "link", "set", "dev", "down0", "arp", "on")
        ground.await_telemetry(3)
        print("vanishing", flush=True)

        if shutil.which("nft"):
            for side in (run, ground.run):
                side("nft", LOSS)
            await_poses()
            ground.await_telemetry(3)
            assert not ground.ask("call takeoff")["success"]
            for side in (run, ground.run):
                side("nft", "flush", "ruleset")
            print("lossy", flush=True)

        assert ground.ask("call_as_a_newcomer kill")
        client.wait_for(lambda: statuses[-1].mode == "killed")
        print("killed", flush=True)

        client.children["gateway"].kill()
        client.wait_for(lambda: any("gateway has ended" in s.warning for s in statuses))
        await_answers()
        print("survived", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
