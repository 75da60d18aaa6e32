"""The command line of every node."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from agile_control.arguments import Parser
from agile_control.core import names
from agile_control.core.fingerprint import declare_process
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching.middleware import require_ros

CLASSES = {
    names.BRIDGE: "bridge:BridgeNode",
    names.ESTIMATOR: "estimator:EstimatorNode",
    names.CONTROLLER: "controller.node:ControllerNode",
    names.INNER_LOOP: "inner_loop:InnerLoopNode",
    names.ONBOARD: "onboard:Onboard",
    names.SIM: "simulated.vehicle:SimNode",
    names.RECORDER: "recorder:RecorderNode",
    names.VIZ: "viz.node:VizNode",
    names.RELAY: "gateway.relay:RelayNode",
    names.GATEWAY: "gateway.gateway:Gateway",
    names.OPEN_GATEWAY: "gateway.open_gateway:OpenGateway",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a node until it is told to stop. Arguments from `--ros-args` on are left to ROS."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy is imported
    declare_process(is_ours=argv is None)
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--ros-args") if "--ros-args" in words else len(words)
    args = _parser().parse_args(words[:split])
    try:
        require_ros()
        from agile_control.nodes.process import run

        run(args, CLASSES[args.name], words[split:])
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
    add("--out", type=Path, metavar="DIR", help="where the recorder puts bag/")
    add = parser.add_argument_group("given in their place by a launch and by `fly`").add_argument
    add("--session", type=Path, metavar="DIR")
    add("--pipe", action="append", default=[], metavar="NODE=DESCRIPTOR")
    return parser
