"""Fly in one process, with no ROS, as fast as the computer can."""

import argparse

from agile_control.cli import options
from agile_control.cli.flight_options import (
    Progress,
    add_flight_options,
    firmware_from,
    flight_from,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of `fly`, and where the flight starts and takes its state from."""
    add_flight_options(parser)
    parser.add_argument(
        "--start",
        choices=("ground", "reference"),
        help="`reference` begins on the trajectory, with no ground, as the studies do",
    )
    parser.add_argument(
        "--state",
        choices=("ekf", "truth"),
        help="`truth` gives the controllers the true state and ideal sensors",
    )


def run(args: argparse.Namespace) -> int:
    """Fly, record, and write the results."""
    from agile_control.analysis import results
    from agile_control.logs import Recorder
    from agile_control.sim.flight import fly
    from agile_control.sim.lockstep import check_faults

    config, trajectory, faults = flight_from(args)
    firmware = firmware_from(args, config, ground=args.start == "ground")
    check_faults(faults, true_state=args.state == "truth")
    folder = options.output_directory(args, results.RESULTS)
    with Recorder(folder, config) as recorder, Progress() as progress:
        flight = fly(
            config,
            trajectory,
            seed=args.seed,
            faults=faults,
            start=args.start,
            state=args.state,
            recorder=recorder,
            on_status=progress.show,
            firmware=firmware,
        )
    summary = results.write_results(folder, recorder)
    print(results.describe(summary))
    if args.json:
        options.print_json(summary)
    return 0 if flight.outcome == "completed" else 1
