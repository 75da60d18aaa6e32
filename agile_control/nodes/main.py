"""Run one node, or the composed onboard process, until it is told to stop."""

import argparse
import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Any

from agile_control.arguments import Parser
from agile_control.errors import InputError, SetupError

if TYPE_CHECKING:
    from agile_control.nodes.base import FlightNode
    from agile_control.nodes.launching.options import Options

CLASSES = {
    "bridge": "bridge.BridgeNode",
    "estimator": "estimator.EstimatorNode",
    "controller": "controller.node.ControllerNode",
    "inner_loop": "inner_loop.InnerLoopNode",
    "onboard": "onboard.Onboard",
    "sim": "simulated.vehicle.SimNode",
    "recorder": "recorder.RecorderNode",
    "viz": "viz.node.VizNode",
    "relay": "gateway.relay.RelayNode",
    "gateway": "gateway.gateway.Gateway",
    "open_gateway": "gateway.open_gateway.OpenGateway",
}
_WHEN_SIMULATED = CLASSES | {"recorder": "simulated.recorder.FaultyRecorderNode"}
_SWITCH_INTERVAL = 1e-4  # s that the loop waits for the GIL at most; Python's own is 5 ms


def main(argv: Sequence[str] | None = None) -> int:
    """The entry point of every node. Arguments from `--ros-args` on are left to ROS."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--ros-args") if "--ros-args" in words else len(words)
    args = _parser().parse_args(words[:split])
    try:
        _run(args.name, _options(args), [args.name, *words[split:]])
    except (InputError, SetupError, OSError) as error:
        print(f"{args.name}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="python -m agile_control.nodes")
    add = parser.add_argument
    add("name", choices=CLASSES)
    add("--preset", help="default or paper")
    add("--config", action="append", default=[], metavar="FILE", help="repeatable; later wins")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="repeatable")
    add("--out", type=Path, default=Path(), metavar="DIR", help="where the recorder puts bag/")
    add = parser.add_argument_group("set by the launch files and by `fly`").add_argument
    add("--session", type=Path, metavar="DIR")
    for flag in ("--simulated", "--lockstep", "--recorded", "--network", "--composed"):
        add(flag, action="store_true")
    add("--seed", type=int, default=0)
    add("--fault", action="append", default=[])
    add("--firmware", action="append", default=[], type=Path)
    return parser


def _options(args: argparse.Namespace) -> "Options":
    from agile_control.config import load_config
    from agile_control.config.layers import parse_overrides
    from agile_control.nodes.launching.options import Options
    from agile_control.nodes.launching.session import Session

    if args.lockstep and args.session is None:
        raise InputError("--lockstep needs --session")
    return Options(
        config=load_config(args.config, parse_overrides(args.set), args.preset),
        session=Session(args.session) if args.session else None,
        simulated=args.simulated,
        lockstep=args.lockstep,
        recorded=args.recorded,
        network=args.network,
        composed=args.composed,
        seed=args.seed,
        faults=tuple(args.fault),
        firmware=tuple(args.firmware),
        out=args.out,
    )


def _run(name: str, options: "Options", ros_arguments: list[str]) -> None:
    from agile_control.nodes.launching.local import require_ros
    from agile_control.nodes.launching.options import ONBOARD, STAGES
    from agile_control.nodes.launching.signals import Signals, outlive_the_terminal

    require_ros()
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from agile_control.nodes.ending import Ending

    ending = Ending(options, Signals())
    outlive_the_terminal()
    if options.session is not None and options.session.read("clock"):
        from agile_control.nodes.launching.process_faults import follow_clock_steps

        follow_clock_steps(options.session)
    # Ctrl-Z would freeze the flight, and leave Betaflight's motors at their last throttle.
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)
    rclpy.init(args=ros_arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        module, _, kind = (_WHEN_SIMULATED if options.simulated else CLASSES)[name].rpartition(".")
        runner = getattr(import_module(f"agile_control.nodes.{module}"), kind)(options)
        # What exists now lives for good, so no collection in flight need look at it.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        if nodes := getattr(runner, "nodes", [runner]):
            if name in (*STAGES, ONBOARD):
                ending.land_through(nodes[0])
            _serve(name, nodes, runner.run)
        else:
            runner.run()
    finally:
        rclpy.try_shutdown()


def _serve(name: str, nodes: list["FlightNode"], run: Callable[[], None]) -> None:
    """Run the loop on this thread, and each node's services, parameters and timers on another.

    Composed nodes share no executor, so that `kill` never waits for the controller's callbacks.
    """
    from rclpy.executors import SingleThreadedExecutor

    options = nodes[0].options
    executors = {node: SingleThreadedExecutor() for node in nodes}
    for node, executor in executors.items():
        executor.add_node(node)
    priority = _schedule(name, nodes[0])
    threads = [Thread(target=_spin, args=(executors[node], node, priority)) for node in nodes]
    for thread in threads:
        thread.start()
    began, cpu_before = time.monotonic(), time.process_time()
    try:
        for node in nodes:
            node.announce()
        run()
    finally:
        options.stopping.set()
        for executor, thread in zip(executors.values(), threads, strict=True):
            executor.wake()
            thread.join()
        cpu = {"cpu_seconds": time.process_time() - cpu_before, "seconds": time.monotonic() - began}
        for node in nodes:
            node.close()
            node.report()
            if options.session is not None and options.session.folder.is_dir():
                facts = {"ticks": node.ticks, "problem": node.problem(), **cpu, **node.figures()}
                options.session.post(node.get_name(), facts)
            if options.recorded:
                node.wait_for_readers()
        for node, executor in executors.items():
            executor.shutdown()
            node.destroy_node()


def _schedule(name: str, node: "FlightNode") -> int:
    """Apply the `realtime` section to an onboard process. Returns the priority of its loop."""
    from agile_control.nodes.launching import scheduling
    from agile_control.nodes.launching.options import CONTROLLER, ONBOARD, STAGES

    realtime = node.config.realtime
    if name not in (*STAGES, ONBOARD):
        return 0
    priority, cores = realtime.priority, realtime.cores
    if name == CONTROLLER:
        priority, cores = scheduling.one_below(priority), realtime.controller_cores
    node.warn_of_setup(scheduling.schedule_process(priority, cores))
    if realtime.lock_memory:
        node.warn_of_setup(scheduling.lock_memory())
    return priority


def _spin(executor: Any, node: "FlightNode", loop_priority: int) -> None:
    from agile_control.nodes.base import spin
    from agile_control.nodes.launching.scheduling import one_below, schedule_thread

    schedule_thread(one_below(loop_priority), ())
    spin(executor, node, node.options.stopping)
