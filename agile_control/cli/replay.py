"""Re-run the flight code on a log's sensors. It never opens a port or joins ROS."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agile_control.cli import bag_options, options

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.logs.bag import Bag


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Naming a topic runs the estimator alone."""
    parser.add_argument("bag", type=Path, metavar="LOG", help=bag_options.BAG_HELP)
    bag_options.add_bag_options(parser, "imu", "pose")


def run(args: argparse.Namespace) -> int:
    """Status 1 if the recorded configuration does not reproduce the recorded commands."""
    import numpy as np

    from agile_control.core.messages import topics

    bag = bag_options.open_bag(args.bag, args)
    is_alone = bag.chosen.imu or bag.chosen.pose or not bag.table(topics.STATE)
    with np.errstate(all="ignore"):
        summary = _estimate(bag, args) if is_alone else _replay(bag, args)
    if args.json:
        options.print_json(summary)
    return 0 if is_alone or summary["reproduced"] or summary["changes"] else 1


def _replay(bag: "Bag", args: argparse.Namespace) -> dict[str, Any]:
    from agile_control.analysis import replay, replay_results, results
    from agile_control.control.loading import is_users

    first, *later = names = bag.controllers()
    name = bag_options.named_controller(bag, names, args)
    # If the flight changed to the user's controller on request, so will the replay.
    was_requested = name in later and is_users(name) and not is_users(first)

    def alter(config: "Config") -> "Config":
        kept = {"controller": config.controller} if was_requested else {}
        return bag_options.layered(config, args).updated(kept)

    differences = replay_results.Differences(replay.Replay(bag, alter))
    print(differences.describe())
    if args.out or bag_options.changes_config(args) or not differences.summary["reproduced"]:
        folder = options.output_directory(args, results.FILES)
        results.write_json(folder / "summary.json", differences.summary)
        differences.write(folder)
        print(f"Report: {folder / 'report.html'}")
    return differences.summary


def _estimate(bag: "Bag", args: argparse.Namespace) -> dict[str, Any]:
    from agile_control.analysis import estimator_alone, results, tables

    config = bag_options.layered(bag.config() or estimator_alone.defaults_for(bag), args)
    case, figures, problems = estimator_alone.estimate(bag, config)
    folder = options.output_directory(args, results.FILES)
    summary = results.write_case(folder, case, figures, problems)
    print(
        "Estimated {} states from {poses} poses, of which {poses_rejected} were rejected. The"
        " innovations' RMS is {innovation_rms:.2g} m.".format(len(case.states), **figures)
    )
    for remark in (*summary["notices"], *summary["findings"]):
        print(tables.printable(f"- {remark}"))
    print(f"Wrote {folder / 'flight.csv'} and {folder / 'report.html'}")
    return summary
