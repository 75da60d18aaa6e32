"""`agile-control env`: the shell commands that let a terminal reach a vehicle on this computer."""

import argparse
import shlex
import sys

from agile_control.errors import InputError
from agile_control.nodes.launching import claims, middleware


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --domain."""
    about = "the ROS domain (default: ROS_DOMAIN_ID, or else that of the running vehicle)"
    parser.add_argument("--domain", type=int, metavar="N", help=about)


def run(args: argparse.Namespace) -> int:
    """Print the commands."""
    running = sorted({each.domain for each in claims.running_vehicles()})
    if (domain := claims.named_domain(args.domain)) is None:
        if len(running) > 1:
            choices = " or ".join(f"--domain {each}" for each in running)
            raise InputError(f"vehicles run in several ROS domains; choose {choices}")
        domain = running[0] if running else 0
    for name, value in (middleware.environment() | {"ROS_DOMAIN_ID": str(domain)}).items():
        print(f"export {name}={shlex.quote(value)};")
    # The daemon answers `ros2 topic list` with the variables of the shell that started it.
    print("if command -v ros2 >/dev/null; then ros2 daemon stop >/dev/null; fi")
    if sys.stdout.isatty():
        print('To apply this, run: eval "$(agile-control env)"', file=sys.stderr)
    if domain not in running:
        hint = f"; one runs with --domain {running[0]}" if running else ""
        print(f"No vehicle runs in ROS domain {domain} yet{hint}", file=sys.stderr)
    return 0
