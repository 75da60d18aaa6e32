"""Check this computer, the link and the mocap before a flight. No motor turns."""

import argparse
from itertools import chain

from agile_control.cli import options, preflight
from agile_control.errors import InputError

GROUPS = ("computer", "controllers", "board", "mocap")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Where the board and the mocap are, and what to leave out."""
    add = parser.add_argument
    add("--mocap-topic", default="mocap/pose", metavar="TOPIC", help="(default: %(default)s)")
    add("--network", action="store_true", help="listen for the mocap beyond this computer")
    add("--skip", action="append", default=[], choices=GROUPS, help="leave out; repeatable")
    preflight.add_board_options(parser, out=True)


def run(args: argparse.Namespace) -> int:
    """Exit with 1 if any check fails."""
    from agile_control.cli.preflight import board, computer, controllers, mocap

    if set(args.skip) == set(GROUPS):
        raise InputError("--skip leaves nothing to check")
    config = options.config_from(args)
    # Generators: a check runs only when its turn comes.
    checks = {
        "computer": computer.check_computer(config),
        "controllers": controllers.check_controllers(config),
        "board": board.check_board(
            config, lambda name: options.output_directory(args, [name]) / name
        ),
        "mocap": mocap.check_mocap(config, args.mocap_topic, args.network),
    }
    chosen = (checks[group] for group in GROUPS if group not in args.skip)
    return preflight.report(chain.from_iterable(chosen), args.json)
