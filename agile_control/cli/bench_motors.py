"""Turn each motor on the bench, and confirm its place, direction and speed feedback."""

import argparse
import signal
import sys
from contextlib import closing

from agile_control.cli import options, preflight
from agile_control.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The board, and the user's word that the propellers are off."""
    parser.add_argument(
        "--props-off", action="store_true", help="state that all four propellers are off"
    )
    preflight.add_board_options(parser)


def run(args: argparse.Namespace) -> int:
    """Exit with 1 unless every motor is confirmed."""
    from agile_control.cli.preflight.motors import check_motors

    if not args.props_off:
        raise InputError("this turns the motors: take off all propellers, then give --props-off")
    config = options.config_from(args)
    if not config.link.port:
        raise InputError("no serial device is given: set link.port, or give --port")
    if config.link.takes_rates:
        raise InputError(
            f"link.protocol {config.link.protocol} cannot turn one motor alone: use the motor test"
            " of the board's own configurator"
        )
    if problem := config.link.arming_problem:
        raise InputError(problem)
    # Betaflight would keep a motor turning, so every polite end must send the stop.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP):
        signal.signal(number, signal.default_int_handler)
    print("Each motor turns slowly for 2 s. Watch from above. Ctrl-C stops.", file=sys.stderr)
    with closing(check_motors(config, ask_which_turned)) as checks:
        return preflight.report(checks, args.json)


def ask_which_turned() -> tuple[str, str] | None:
    """The question does not name the motor that should have, so that nobody just agrees."""
    from agile_control.cli.preflight.motors import DIRECTIONS, PLACES

    question = (
        f"Which motor turned ({', '.join(PLACES)}), and which way ({', '.join(DIRECTIONS)})?"
        " Give both, or `none`: "
    )
    while True:
        print(question, end="", file=sys.stderr, flush=True)
        line = sys.stdin.readline()
        if not sys.stdin.isatty() or not line:
            print(line.strip(), file=sys.stderr)
        words = line.lower().replace(",", " ").split()
        if not line or words == ["none"]:
            return None
        if len(words) == 2 and words[0] in PLACES and words[1] in DIRECTIONS:
            return words[0], words[1]
