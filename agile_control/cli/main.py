"""Choose the command, run it, and turn its errors into messages and exit statuses."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import NoReturn

from agile_control import __version__
from agile_control.arguments import Parser
from agile_control.cli.options import only_json_on_stdout, print_json
from agile_control.core.fingerprint import declare_process
from agile_control.errors import InputError, SetupError

COMMANDS = {
    "init": "write a first configuration from the mass, the size, the board and the room",
    "fly": "fly a simulated flight through the ROS 2 nodes and the serial link",
    "sim": "fly the same flight in one process, with no ROS, as fast as it can",
    "check": "say whether this vehicle can fly a trajectory, and where not",
    "plan": "find the quickest trajectory through a track's gates",
    "learn": "make the next flight of a lap better, from the flights so far",
    "study": "fly a suite of many flights and tabulate the results",
    "campaign": "fly many flights with random faults and count the outcomes",
    "analyze": "score a bag and write its report; compare several",
    "export": "save a report's plots as PDF or SVG, and its tables as LaTeX or CSV",
    "replay": "re-run the flight code on a bag's recorded sensors",
    "identify": "fit the vehicle's parameters to recorded flights",
    "doctor": "check this computer, the link and the mocap before a flight",
    "bench-motors": "turn each motor on the bench, with the propellers off",
    "launch": "run the nodes of a launch file, as `ros2 launch` does",
    "console": "watch a running vehicle, and command it with single keys",
    "env": 'set a terminal up to reach a running vehicle: eval "$(agile-control env)"',
    "compile": "compile the solvers now instead of on first use",
}
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


class _Parser(Parser):
    """Leaves it to `main` to report a wrong option, so that --json holds for that too."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser. Only the chosen command's module is imported, which keeps start-up short."""
    parser = _Parser(
        prog="agile-control",
        description="An onboard flight stack for agile quadrotors. Try: agile-control sim",
        epilog="Exit status: 0 done; 1 a flight that was not completed, or a failed check;"
        " 2 bad input, or this computer lacks something.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = import_module(f"agile_control.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `agile-control` and return its exit status."""
    # The matrices are tiny: BLAS worker threads would only spin beside the control loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    declare_process(is_ours=argv is None)
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    as_json = "--json" in words
    with only_json_on_stdout() if as_json else nullcontext():
        try:
            args = build_parser(words[0]).parse_args(_with_negative_lists_attached(words))
            return int(args.run(args))
        except (InputError, SetupError, OSError) as error:
            problem, status = str(error), EXIT_BAD_INPUT
        except KeyboardInterrupt:
            problem, status = "interrupted", EXIT_INTERRUPTED
        command = f" {words[0]}" if words[0] in COMMANDS else ""
        print(f"agile-control{command}: {problem}", file=sys.stderr)
        if as_json:
            print_json({"error": problem})
        return status


def _with_negative_lists_attached(words: list[str]) -> list[str]:
    """argparse would take the value in `--offset -1,0,2` for an option."""
    attached = words[:1]
    for word in words[1:]:
        if re.fullmatch(r"--[a-z-]+", attached[-1]) and re.match(r"-[\d.]+,", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached
