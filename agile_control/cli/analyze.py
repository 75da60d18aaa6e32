"""Score a bag and write a report; several bags are compared."""

import argparse
import os
from pathlib import Path

from agile_control.cli import bag_options, options
from agile_control.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The bags, and the options that say what vehicle flew if a bag does not."""
    parser.add_argument("bags", nargs="+", type=Path, metavar="BAG", help=bag_options.BAG_HELP)
    bag_options.add_bag_options(parser, "imu", "pose")


def run(args: argparse.Namespace) -> int:
    """The exit status is that of the analysis, however the flight ended."""
    from agile_control.analysis import comparison, results
    from agile_control.analysis.case import Case
    from agile_control.logs.storage import storage_files

    def case_of(path: Path) -> Case:
        config = (bag := bag_options.open_bag(path, args)).config()
        return Case(bag, bag_options.layered(config, args) if is_changed else config)

    is_changed = bag_options.changes_config(args)
    if len(args.bags) == 1:
        case = case_of(args.bags[0])
        folder = options.output_directory(args, results.FILES)
        print(results.describe(summary := results.write_case(folder, case)))
    else:
        subfolders = [f"flight-{number}" for number in range(1, len(args.bags) + 1)]
        for path in args.bags:  # a mistyped name should not wait for the bags before it
            _check_spared(storage_files(path)[0], [args.out / n for n in subfolders if args.out])
        folder, contenders = options.output_directory(args, [*results.FILES, *subfolders]), []
        summary = {"flights": []}
        for path, name, subfolder in zip(args.bags, _names(args.bags), subfolders, strict=True):
            case = case_of(path)
            (folder / subfolder).mkdir()
            own = results.write_case(folder / subfolder, case)
            contenders.append(comparison.Contender(name, case, own))
            summary["flights"].append({"bag": str(path), "folder": subfolder, **own})
            del case  # before the next is read, so that only one bag is in memory
        results.write_json(folder / "summary.json", summary)
        print(comparison.write_comparison(folder / "report.html", contenders))
    print(f"Report: {folder / 'report.html'}")
    if args.json:
        options.print_json(summary)
    return 0


def _check_spared(file: Path, places: list[Path]) -> None:
    for place in places:
        if place.resolve() in file.resolve().parents:
            raise InputError(
                f"{file}: the comparison would write its own {place} in this bag's place. Name"
                " another folder with --out."
            )


def _names(paths: list[Path]) -> list[str]:
    """What tells the paths apart."""
    runs = [path.parent if path.name == "bag" else path for path in map(Path.resolve, paths)]
    common = os.path.commonpath([run.parent for run in runs])
    names = [os.path.relpath(run, common) for run in runs]
    if len(set(names)) == len(names):
        return names
    return [f"{number}: {name}" for number, name in enumerate(names, 1)]
