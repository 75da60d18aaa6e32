"""A vehicle on a bench, and a ground station beyond a bad link. It prints each stage that holds.

`test_network.py` runs this in a new network namespace, which has no route to anywhere.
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

from stack import Bench, bound_sockets, running, wait_for

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.scheduling import stop_with_parent

VEHICLE, GROUND, ABSENT = "10.77.0.1", "10.77.0.2", "10.77.0.3"
LOSS = """table ip loss { chain in {
    type filter hook input priority 0; ip saddr != 127.0.0.1 numgen random mod 5 == 0 drop
}; }"""


def run(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True, timeout=60).stdout


class Ground:
    """A second network namespace, joined to this one by the cable `up` to `down`."""

    def __init__(self, holder):
        self._enter = ["nsenter", "--net", f"--target={holder}"]
        run(*f"ip link add name up0 type veth peer name down0 netns {holder}".split())
        for side, device, address in ((run, "up0", VEHICLE), (self.run, "down0", GROUND)):
            side("ip", "address", "add", f"{address}/24", "dev", device)
            side("ip", "link", "set", "dev", device, "up")
            side("ip", "link", "set", "dev", "lo", "up")

    def run(self, *words):
        return run(*self._enter, *words)

    def start_station(self, domain):
        ordinary = {
            "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",  # the namespaces share their memory
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
            "ROS_STATIC_PEERS": "",
        }
        program = Path(__file__).with_name("ground_station.py")
        self._station = subprocess.Popen(
            [*self._enter, sys.executable, program, str(domain)],
            env=os.environ | ordinary,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=stop_with_parent,
        )

    def ask(self, line):
        print(line, file=self._station.stdin, flush=True)
        return json.loads(self._station.stdout.readline())

    def await_telemetry(self, count):
        before = self.ask("heard")
        wait_for(lambda: all(n >= before[name] + count for name, n in self.ask("heard").items()))


@contextmanager
def ground_network():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this needs its own namespace"
    command = ["unshare", "--net", "sh", "-c", "echo; read line"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield Ground(holder.pid)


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
    config = load_config(overrides={"link.port": str(folder / "tty"), "controller": "dfbc"})
    # As the manual advises, and with one computer switched off.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_STATIC_PEERS"] = f"{GROUND};{ABSENT}"
    graph, bench = Graph(config, simulated=False, composed=True, network=True), Bench(config)
    with ground_network() as ground, running(graph, folder) as client:
        ground.start_station(client.node.context.get_domain_id())
        statuses, reports = client.listen(topics.STATUS), client.listen(topics.DIAGNOSTICS, 100)
        wait_for(lambda: client.session.is_alive("gateway"))
        threading.Thread(target=play, args=(bench, 250), daemon=True).start()

        def figure(node, key):
            rows = [row for each in reports for row in each.status if row.name == f"/{node}"]
            return int({v.key: v.value for v in rows[-1].values}.get(key, 0)) if rows else 0

        def await_poses():
            goal = figure("estimator", "poses") + 20
            client.wait_for(lambda: figure("estimator", "poses") >= goal)

        def await_answers():
            goal = bench.answers + 100
            wait_for(lambda: bench.answers >= goal)

        ground.await_telemetry(1)
        client.wait_for(lambda: statuses)
        wait_for(lambda: {"controller", "inner_loop"} <= set(ground.ask("nodes")))
        assert ground.ask("set control.command_delay 0.002")
        client.wait_for(lambda: ground.ask("send_goal moon") or "moon" in statuses[-1].warning)
        assert client.parameter("controller", "control.command_delay") == 0.002
        assert "absent.csv" in ground.ask("follow absent.csv")
        assert ground.ask("past_events")
        print("reachable", flush=True)

        assert [name for name, p in client.children.items() if bound_sockets(p.pid)] == ["gateway"]
        print("isolated", flush=True)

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
            assert not ground.ask("call takeoff")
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
