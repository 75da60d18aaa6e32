"""Run the nodes of a launch file. `ros2 launch` and the Compose file both start this."""

import argparse
import json
import os
from contextlib import suppress
from pathlib import Path

from agile_control.errors import InputError
from agile_control.nodes.launching import claims, scheduling, signals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The launch file's name and arguments."""
    add = parser.add_argument
    add("name", choices=("flight", "sitl", "replay"), help="the launch file")
    add("arguments", nargs="*", metavar="NAME:=VALUE", help="as for `ros2 launch`")
    # From launch/stack.py: the namespace, parameters and remappings of an including launch file.
    add("--ros2-launch", type=json.loads, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    """Run until the flight is over, or a signal has come and the vehicle is down."""
    from agile_control.nodes.launching.description import plan
    from agile_control.nodes.launching.session import new_session
    from agile_control.nodes.launching.supervisor import Supervisor

    if wrong := [word for word in args.arguments if ":=" not in word]:
        raise InputError(f"{wrong[0]}: write an argument as NAME:=VALUE")
    arguments: dict[str, str] = {}
    for name, value in (word.split(":=", 1) for word in args.arguments):
        if (first := arguments.setdefault(name, value)) != value:
            raise InputError(f"{name} is given twice, as {first} and as {value}")
    screen = None
    if args.ros2_launch is not None:
        # SIGTERM, SIGHUP and SIGQUIT kill `ros2 launch` at once, and it tells its children nothing.
        scheduling.stop_with_parent()
        with suppress(OSError):
            screen = Path(f"/proc/{os.getppid()}/fd/2").open("a")  # noqa: SIM115
    signals.outlive_the_terminal(screen)
    with new_session() as session, suppress(KeyboardInterrupt):
        processes = plan(args.name, arguments, session, **(args.ros2_launch or {}))
        claims.remove_litter()
        try:
            Supervisor(session).run(processes)
        finally:
            claims.remove_litter()
    return 0
