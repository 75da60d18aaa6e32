"""The stack's side of `launch/stack.py`: a request in and a plan out, both as JSON."""

import argparse
import json
import sys
from dataclasses import asdict

from agile_control.cli.options import only_json_on_stdout, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none: the request comes on standard input."""


def run(args: argparse.Namespace) -> int:
    """Print the plan."""
    from agile_control.nodes.launching.description import plan

    with only_json_on_stdout():
        planned = plan(**json.load(sys.stdin))
        print_json(asdict(planned) | {"processes": [each._asdict() for each in planned.processes]})
    return 0
