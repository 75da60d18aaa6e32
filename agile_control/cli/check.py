"""`agile-control check`: whether this vehicle can fly a trajectory, and where not."""

import argparse
import sys

from agile_control.cli import options

_BREACHES_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "trajectory", metavar="TRAJECTORY", help="a file, ellipse:v=15,a=30 or track:NAME"
    )
    parser.add_argument("--duration", type=float, metavar="S", help="check only this long")
    options.add_trajectory_options(parser)
    options.add_shared_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print the verdict and write the plots. The status is 1 if it cannot be flown exactly."""
    from agile_control.analysis.feasibility import Feasibility
    from agile_control.analysis.feasibility_report import breach_row, write_report
    from agile_control.reference import load_trajectory

    config = options.config_from(args)
    check = Feasibility(load_trajectory(args.trajectory, config, duration=args.duration), config)
    for notice in check.trajectory.notices:
        print(f"Note: {notice}", file=sys.stderr)
    report = options.output_directory(args, ["report.html"]) / "report.html"
    write_report(check, report)

    print(check.trajectory.name)
    for label, value in check.figures():
        print(f"  {label:<19}{value}")
    if check.breaches:
        print("Broken limits")
    for breach in check.breaches[:_BREACHES_SHOWN]:
        print("  {:<19}{}: {}".format(*breach_row(breach)))
    if (more := len(check.breaches) - _BREACHES_SHOWN) > 0:
        print(f"  and {more} more, in the report")
    print(*check.verdict(), f"Plots: {report}", sep="\n")
    if args.json:
        options.print_json(check.summary() | {"report": report})
    return 0 if check.feasible else 1
