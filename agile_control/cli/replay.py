"""Re-run the flight code on a log's sensors. It never opens a port or joins ROS."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options
from agile_control.cli.bag_options import (
    BAG_HELP,
    add_bag_options,
    changes_config,
    layered,
    named_controller,
    open_bag,
)
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.core.messages import Array
    from agile_control.logs.bag import Bag


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Naming a topic runs the estimator alone."""
    parser.add_argument("bag", type=Path, metavar="LOG", help=BAG_HELP)
    add_bag_options(parser, "imu", "pose")


def run(args: argparse.Namespace) -> int:
    """Status 1 if the recorded configuration does not reproduce the recorded commands."""
    import numpy as np

    from agile_control.core.messages import topics

    bag = open_bag(args.bag, args)
    with np.errstate(all="ignore"):
        if bag.chosen.imu or bag.chosen.pose or not len(bag.table(topics.STATE)):
            return _estimate(bag, args)
        return _replay(bag, args)


def _replay(bag: "Bag", args: argparse.Namespace) -> int:
    from agile_control.analysis import results
    from agile_control.analysis.replay import Replay
    from agile_control.analysis.replay_results import FIGURES, Differences
    from agile_control.config.schema import keys

    recorded = bag.parse_config(bag.settings() or {})
    alter = _alteration(bag, args)
    differences, altered = Differences(bag, Replay(bag, alter)), alter(recorded)
    changes = {
        key.name: {"recorded": key.value(recorded), "replayed": key.value(altered)}
        for key in keys()
        if key.value(recorded) != key.value(altered)
    }
    summary = {**differences.summary(), "changes": changes}
    summary["reproduced"] = summary["first_difference_at"] is None
    for key, _, unit in FIGURES:
        print(f"{key:<29}{summary[key]:.3g} {unit}")
    if summary["reproduced"]:
        print(f"All {summary['ticks']} commands were reproduced.")
    else:
        print(f"The commands differ from {summary['first_difference_at']:.3f} s on.")
    for notice in summary["notices"]:
        print(results.printable(f"- {notice}"))
    if args.out or changes_config(args) or not summary["reproduced"]:
        folder = options.output_directory(args, results.FILES)
        results.write_json(folder / "summary.json", summary)
        differences.flight().write_csv(folder / "flight.csv")
        differences.write_report(folder / "report.html", summary)
        print(f"Report: {folder / 'report.html'}")
    if args.json:
        options.print_json(summary)
    return 0 if summary["reproduced"] or changes else 1


def _alteration(bag: "Bag", args: argparse.Namespace) -> Callable[["Config"], "Config"]:
    """What the options do to a recorded configuration. Only code that they name is imported."""
    from agile_control.analysis.replay import controllers_named
    from agile_control.control import loading

    first, *later = names = controllers_named(bag)
    name = named_controller(bag, names, args)
    if name and name in later and loading.is_users(name) and not loading.is_users(first):
        # The flight changed to it on request, and so will the replay.
        return lambda config: layered(config, args).updated({"controller": config.controller})
    return lambda config: layered(config, args)


def _for_foreign_log(stamps: "Array", args: argparse.Namespace) -> "Config":
    """The options over the defaults, with the log's own sample rate."""
    from agile_control.config import load_config
    from agile_control.logs.series import period

    rate = min(max(1 / period(stamps), 100.0), 2000.0)
    return layered(load_config(overrides={"sample_rate": round(rate)}), args)


def _sensor_problems(bag: "Bag", config: "Config") -> list[str]:
    """Units, axes and delays that the configuration does not allow for."""
    from agile_control.analysis.alignment import align
    from agile_control.analysis.sensor_log import read_sensor_log

    try:
        alignment = align(read_sensor_log(bag, config), config.estimator)
    except InputError as error:
        return [str(error)]
    return [*alignment.mended, *alignment.faults]


def _estimate(bag: "Bag", args: argparse.Namespace) -> int:
    import numpy as np

    from agile_control.analysis import results
    from agile_control.analysis.case import Case
    from agile_control.analysis.replay import estimate_alone
    from agile_control.core.messages import topics
    from agile_control.logs.flight import flight_of
    from agile_control.logs.series import rms

    imu, poses = bag.samples(), bag.poses() or bag.board_estimate()
    if not imu:
        raise bag.lacks("no IMU of the vehicle", "--imu-topic")
    if not poses:
        raise bag.lacks("no pose of the vehicle", "--pose-topic")
    config = layered(bag.config(), args) if bag.config() else _for_foreign_log(imu["stamp"], args)
    problems = _sensor_problems(bag, config)
    states = estimate_alone(imu, poses, config)
    started = np.isfinite(states["pose_age"])
    if not started.any():
        cause = states["problem"][-1] or "none was recorded while the IMU ran"
        said = " ".join([*(problems or [f"{cause}."]), *bag.notices])
        raise InputError(f"{bag.path}: the estimator accepted no pose: {said}")
    bag.substitute(topics.STATE, states := states.rows(started))
    extra = {
        "poses": int(states["poses_seen"][-1]),
        "poses_rejected": int(states["poses_rejected"][-1]),
        "innovation_rms": rms(np.linalg.norm(states["position_innovation"], axis=1)),
    }
    folder = options.output_directory(args, results.FILES)
    problems += [f"The estimator says: {problem}" for problem in states["problem"][-1:] if problem]
    summary = results.write_case(folder, Case(bag, flight_of(bag), bag.config()), extra, problems)
    print(
        f"Estimated {len(states)} states from {extra['poses']} poses, of which"
        f" {extra['poses_rejected']} were rejected. The innovations' RMS is"
        f" {extra['innovation_rms']:.2g} m."
    )
    for remark in (*summary["notices"], *summary["findings"]):
        print(results.printable(f"- {remark}"))
    print(f"Wrote {folder / 'flight.csv'} and {folder / 'report.html'}")
    if args.json:
        options.print_json(summary)
    return 0
