"""`agile-control env`: the shell commands that let a terminal reach a vehicle on this computer."""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "--domain",
        type=int,
        metavar="N",
        help="the ROS domain (default: ROS_DOMAIN_ID, or else that of the running vehicle)",
    )


def run(args: argparse.Namespace) -> int:
    """Print the commands."""
    from agile_control.nodes.launching import shell

    domain = shell.find_domain(shell.named_domain(args.domain))
    print(shell.joining_commands(domain))
    if sys.stdout.isatty():
        print('To apply this, run: eval "$(agile-control env)"', file=sys.stderr)
    running = shell.running_vehicles()
    if all(each.domain != domain for each in running):
        hint = f"; one runs with --domain {running[0].domain}" if running else ""
        print(f"No vehicle runs in ROS domain {domain} yet{hint}", file=sys.stderr)
    return 0
