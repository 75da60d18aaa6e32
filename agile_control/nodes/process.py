"""A node's process, from its start to its end."""

import argparse
import gc
import pickle
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pkgutil import resolve_name

from rclpy.executors import SingleThreadedExecutor

from agile_control.config import load_config
from agile_control.config.layers import parse_overrides
from agile_control.core import names
from agile_control.errors import InputError
from agile_control.nodes.base import FlightNode
from agile_control.nodes.ending import Ending
from agile_control.nodes.launching import scheduling
from agile_control.nodes.launching.claims import RotorFlag
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.session import Session, new_session
from agile_control.nodes.launching.signals import outlive_the_terminal
from agile_control.nodes.threads import in_ros, serving

_SWITCH_INTERVAL = 1e-4  # s that the loop waits for the GIL at most; Python's own is 5 ms


def run(args: argparse.Namespace, kind: str, ros_arguments: list[str]) -> None:
    """Make a node of the class `kind`, or the composed nodes, and work until a signal ends that."""
    with ExitStack() as stack:
        options = _of_session(args) if args.session else _alone(args, stack)
        ending = Ending(options)
        outlive_the_terminal()
        # Ctrl-Z would freeze the flight, and leave Betaflight's motors at their last throttle.
        signal.signal(signal.SIGTSTP, signal.SIG_IGN)
        if options.faults and args.name == names.RECORDER:
            kind = "simulated.recorder:FaultyRecorderNode"
        if any("clock-step" in fault for fault in options.faults):
            from agile_control.nodes.simulated.process_faults import follow_clock_steps

            follow_clock_steps(options.session)
        stack.enter_context(in_ros([args.name, *ros_arguments]))
        runner = resolve_name(f"agile_control.nodes.{kind}")(options)
        # What exists now lives for good, so no collection in flight need look at it.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        nodes, priority = getattr(runner, "nodes", [runner]), 0
        if args.name in (*names.STAGES, names.ONBOARD):
            with suppress(FileExistsError):
                options.session.rotor_flag.symlink_to(RotorFlag(nodes[0].address).file)
            ending.land_through(nodes[0])
            priority = _schedule(args.name, nodes[0])
        _serve(nodes, runner.run, scheduling.one_below(priority))


def _of_session(args: argparse.Namespace) -> Options:
    session = Session(args.session)
    pipes = {peer: int(number) for peer, number in (word.split("=") for word in args.pipe)}
    told = pickle.loads(session.options_file.read_bytes())
    options = Options(**told, session=session, pipes=pipes)
    # Nobody waits for a successor, so it takes only the messages that are sent from now on.
    options.realtime |= session.has_announced(args.name)
    return options


def _alone(args: argparse.Namespace, stack: ExitStack) -> Options:
    if args.name in (names.SIM, names.RELAY, *names.GATEWAYS):
        how = "sitl.launch.py" if args.name == names.SIM else "network:=true"
        raise InputError(f"it cannot run alone: start it with {how}, or with `agile-control fly`")
    config = load_config(args.config, parse_overrides(args.set), args.preset)
    return Options(config, out=args.out, session=stack.enter_context(new_session()))


def _schedule(name: str, node: FlightNode) -> int:
    """Apply the `realtime` section to an onboard process. Returns the priority of its loop."""
    realtime = node.config.realtime
    priority, cores = realtime.priority, realtime.cores
    if name == names.CONTROLLER:
        priority, cores = scheduling.one_below(priority), realtime.controller_cores
    node.warn_of_setup(scheduling.schedule_process(priority, cores))
    if realtime.lock_memory:
        node.warn_of_setup(scheduling.lock_memory())
    return priority


def _serve(nodes: list[FlightNode], loop: Callable[[], None], priority: int) -> None:
    """Run the loop on this thread, and each node's services, parameters and timers on another.

    Composed nodes share no executor, so that `kill` never waits for the controller's callbacks.
    """
    executors = {node: SingleThreadedExecutor() for node in nodes}
    began, cpu_before = time.monotonic(), time.process_time()
    try:
        with ExitStack() as threads:
            for node, executor in executors.items():
                threads.enter_context(serving(executor, node, node.options.stopping, priority))
            for node in nodes:
                node.announce()
            loop()
    finally:
        cpu = {"cpu_seconds": time.process_time() - cpu_before, "seconds": time.monotonic() - began}
        for node in nodes:
            node.close()
            node.report()
            facts = {"ticks": node.ticks, "problem": node.problem(), **cpu, **node.figures()}
            with suppress(FileNotFoundError):  # whoever started the run has gone
                node.options.session.post(node.get_name(), facts)
            if names.RECORDER in node.options.peers:
                node.wait_for_readers()
        for node, executor in executors.items():
            executor.shutdown()
            node.destroy_node()
