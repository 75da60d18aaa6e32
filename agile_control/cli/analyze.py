"""Score a bag and write a report; several bags are compared."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options
from agile_control.cli.bag_options import (
    BAG_HELP,
    add_bag_options,
    changes_config,
    layered,
    open_bag,
)
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.analysis.case import Case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The bags, and the options that say what vehicle flew if a bag does not."""
    parser.add_argument("bags", nargs="+", type=Path, metavar="BAG", help=BAG_HELP)
    add_bag_options(parser, "imu", "pose")


def run(args: argparse.Namespace) -> int:
    """The exit status is that of the analysis, however the flight ended."""
    from agile_control.analysis import results

    if len(args.bags) > 1:
        return _compare(args)
    case = _case(args.bags[0], args)
    folder = options.output_directory(args, results.FILES)
    summary = results.write_case(folder, case)
    print(results.describe(summary))
    print(f"Report: {folder / 'report.html'}")
    if args.json:
        options.print_json(summary)
    return 0


def _case(path: Path, args: argparse.Namespace) -> "Case":
    from agile_control.analysis.case import Case
    from agile_control.logs.flight import flight_of

    bag = open_bag(path, args)
    config = layered(bag.config(), args) if changes_config(args) else bag.config()
    return Case(bag, flight_of(bag), config)


def _compare(args: argparse.Namespace) -> int:
    from agile_control.analysis import comparison, results, tables
    from agile_control.logs.storage import storage_files

    subfolders = [f"flight-{number}" for number in range(1, len(args.bags) + 1)]
    for path in args.bags:
        # A mistyped name should not wait for the bags before it.
        parents = storage_files(path)[0].resolve().parents
        for name in subfolders if args.out else ():
            if (args.out / name).resolve() in parents:
                raise InputError(
                    f"{path}: the comparison would write its own {args.out / name} in this bag's"
                    " place. Name another folder with --out."
                )
    folder = options.output_directory(args, [*results.FILES, *subfolders])
    contenders, summaries = [], []
    for path, name, subfolder in zip(args.bags, _names(args.bags), subfolders, strict=True):
        case = _case(path, args)
        (folder / subfolder).mkdir()
        summary = results.write_case(folder / subfolder, case)
        contenders.append(comparison.contender(name, case, summary))
        summaries.append({"bag": str(path), "folder": subfolder, **summary})
        del case  # before the next is read, so that only one bag is in memory
    results.write_json(folder / "summary.json", {"flights": summaries})
    comparison.write_comparison(folder / "report.html", contenders)
    print(tables.as_text(comparison.headline_table(contenders)))
    for one in contenders:
        for notice in one.summary["notices"]:
            print(tables.printable(f"- {one.name}: {notice}"))
    print(f"Report: {folder / 'report.html'}")
    if args.json:
        options.print_json({"flights": summaries})
    return 0


def _names(paths: list[Path]) -> list[str]:
    """What tells the paths apart."""
    runs = [path.parent if path.name == "bag" else path for path in map(Path.resolve, paths)]
    common = os.path.commonpath([run.parent for run in runs])
    names = [os.path.relpath(run, common) for run in runs]
    if len(set(names)) == len(names):
        return names
    return [f"{number}: {name}" for number, name in enumerate(names, 1)]
