"""The options that place and time a trajectory. Each is short for a key of `trajectory`."""

import argparse
from collections.abc import Callable


def add_trajectory_options(parser: argparse.ArgumentParser) -> None:
    """Add the options. They go into `args.set`, so they reach the configuration and the bag."""
    group = parser.add_argument_group("trajectory options")

    def add(flag: str, metavar: str, settings: Callable[[str], list[str]], help: str) -> None:
        group.add_argument(
            flag, dest="set", action="extend", default=[], type=settings, metavar=metavar, help=help
        )

    add(
        "--offset",
        "X,Y,Z",
        lambda text: [f"trajectory.offset=[{text.strip('[]() ').replace(',', ', ')}]"],
        "move it, in metres",
    )
    group.add_argument(
        "--relative",
        dest="set",
        action="append_const",
        const="trajectory.relative=true",
        default=[],
        help="start it at the hover point",
    )
    add("--time-scale", "K", lambda text: [f"trajectory.time_scale={text}"], "2 is half speed")
    add("--laps", "N", lambda text: [f"trajectory.laps={text}"], "fly it this many times")
    add("--heading", "MODE", _heading, "`file` (default), `path`, `fixed`, or a number of degrees")


def _heading(text: str) -> list[str]:
    if text.isalpha():
        return [f"trajectory.heading={text}"]
    return ["trajectory.heading=fixed", f"trajectory.heading_deg={text}"]
