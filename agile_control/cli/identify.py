"""Fit the vehicle's parameters to recorded flights, and write vehicle.yaml."""

import argparse
import sys
from pathlib import Path

from agile_control.cli import options
from agile_control.cli.bag_options import BAG_HELP, add_bag_options, layered

VEHICLE_FILE, SUMMARY_FILE = "vehicle.yaml", "identification.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The bags. The first gives the mass and geometry, unless --config or --set do."""
    parser.add_argument("bags", nargs="+", type=Path, metavar="BAG", help=BAG_HELP)
    add_bag_options(parser)


def run(args: argparse.Namespace) -> int:
    """Fit one vehicle to all the bags."""
    from agile_control.analysis.identify import results
    from agile_control.analysis.identify.fit import fit
    from agile_control.analysis.identify.flights import read_flight
    from agile_control.analysis.results import printable, write_json
    from agile_control.recording.bag import Bag

    flights, recorded = [], []
    for path in args.bags:
        bag = Bag(path, args.namespace)
        for notice in bag.notices:
            print(printable(f"{path}: {notice}"), file=sys.stderr)
        flights.append(read_flight(bag))
        recorded.append(bag.config())
    config = layered(recorded[0], args)
    masses = {one.vehicle.mass for one in recorded if one is not None}
    if len(masses) > 1:
        print(
            f"The bags record different masses; fitting {config.vehicle.mass:g} kg", file=sys.stderr
        )

    found, seconds = fit(flights, config), sum(flight.seconds for flight in flights)
    settings = results.fitted_settings(found, config)
    folder = options.output_directory(args, [VEHICLE_FILE, SUMMARY_FILE])
    (folder / VEHICLE_FILE).write_text(results.vehicle_file(found, settings), encoding="utf-8")
    summary = results.summary(found, config, seconds) | settings
    write_json(folder / SUMMARY_FILE, summary)
    print(results.describe(found, config, seconds))
    print(f"Fly it with --config {folder / VEHICLE_FILE}")
    if args.json:
        options.print_json(summary)
    return 0
