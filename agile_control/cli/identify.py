"""Fit the vehicle's parameters to recorded flights, and write vehicle.yaml."""

import argparse
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options
from agile_control.cli.bag_options import BAG_HELP, add_bag_options, layered, open_bag
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.logs.bag import Bag

VEHICLE_FILE, SUMMARY_FILE, REPORT_FILE = "vehicle.yaml", "identification.json", "report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The logs. The first gives the mass and geometry, unless --config or --set do."""
    parser.add_argument("bags", nargs="+", type=Path, metavar="LOG", help=BAG_HELP)
    parser.add_argument(
        "--validate",
        action="append",
        default=[],
        type=Path,
        metavar="LOG",
        help="also score the fit on this flight, which it does not see; repeatable",
    )
    parser.add_argument(
        "--rotor-order",
        type=_rotor_order,
        default=(1, 2, 3, 4),
        metavar="A,B,C,D",
        help="the log's numbers for the front-left, front-right, rear-right and rear-left rotors",
    )
    add_bag_options(parser, "imu", "pose", "rotor")


def _rotor_order(text: str) -> tuple[int, ...]:
    numbers = text.replace(",", " ").split()
    if sorted(numbers) != list("1234"):
        raise argparse.ArgumentTypeError(f"{text!r} is not the numbers 1 to 4, as in 4,2,1,3")
    return tuple(map(int, numbers))


def run(args: argparse.Namespace) -> int:
    """Fit one vehicle to all the logs."""
    from agile_control.analysis.identify import results
    from agile_control.analysis.identify.identification import Identification
    from agile_control.analysis.identify.reading import windows_in
    from agile_control.analysis.identify.report import write_report
    from agile_control.analysis.results import write_json
    from agile_control.core.messages import topics

    bag = open_bag(args.bags[0], args)
    recorded = bag.config()
    config = layered(recorded, args)
    plant = recorded.plant_vehicle() if recorded and len(bag.table(topics.TRUTH)) else None
    logs, is_simulated = [], config.safety.simulation_only
    for number, path in enumerate((*args.bags, *args.validate)):
        bag = open_bag(path, args) if number else bag
        logs.append(windows_in(bag, config, args.rotor_order))
        if number < len(args.bags):
            check_mass(bag, config, args, args.bags[0])
            is_simulated |= bool(bag.table(topics.TRUTH))
        elif (other := bag.config()) and other.vehicle.mass != (recorded or config).vehicle.mass:
            logs[-1][0].log.notices.append(f"It records another mass, {other.vehicle.mass:g} kg.")
    if {path.resolve() for path in args.bags} & {path.resolve() for path in args.validate}:
        logs[-1][0].log.notices.append("A flight that was fitted cannot validate the fit.")

    fitted, held_out = logs[: len(args.bags)], logs[len(args.bags) :]
    found = Identification([*chain(*fitted)], [*chain(*held_out)], config)
    settings = results.fitted_settings(found)
    if is_simulated:
        settings["safety"] = {"simulation_only": True}
    folder = options.output_directory(args, [VEHICLE_FILE, SUMMARY_FILE, REPORT_FILE])
    (folder / VEHICLE_FILE).write_text(results.vehicle_file(found, settings, plant), "utf-8")
    summary = results.summary(found) | settings
    write_json(folder / SUMMARY_FILE, summary)
    write_report(folder / REPORT_FILE, found, summary)
    print(results.describe(found, summary))
    print(f"Report: {folder / REPORT_FILE}")
    print(f"Fly it with --config {folder / VEHICLE_FILE}")
    if args.json:
        options.print_json(summary)
    return 0


def check_mass(bag: "Bag", config: "Config", args: argparse.Namespace, first: Path) -> None:
    """No flight shows the mass, and an error in it goes into the thrust, drag and inertia."""
    mass, recorded = config.vehicle.mass, bag.config()
    if layered(config.updated({"vehicle.mass": 0.99 * mass}), args).vehicle.mass == mass:
        return  # the options give it
    advice = "Weigh the vehicle, and give --set vehicle.mass=KG or its --config."
    if recorded is None and bag.path == first:
        raise InputError(f"{bag.path}: it does not record the vehicle's mass. {advice}")
    if recorded is not None and recorded.vehicle.mass != mass:
        raise InputError(
            f"{bag.path}: it records a mass of {recorded.vehicle.mass:g} kg, and {first}"
            f" one of {mass:g} kg. If the mass changed, fit them one at a time. {advice}"
        )
