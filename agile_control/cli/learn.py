"""Make the next flight of a lap better: refit the vehicle, learn what repeats, and plan again."""

import argparse
from pathlib import Path

from agile_control.cli import identify, options
from agile_control.cli.bag_options import layered


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flights. The last gives the trajectory and the configuration."""
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN", help="flights of one lap, the newest last"
    )
    parser.add_argument("--track", help="its gates (default: those that it was planned for)")
    parser.add_argument("--namespace", help="which vehicle, in a bag that holds several")
    options.add_shared_options(parser, seed=False)


def run(args: argparse.Namespace) -> int:
    """Write the next trajectory, and the vehicle that it is for."""
    from agile_control.analysis.identify.identification import Identification
    from agile_control.analysis.identify.reading import windows_in
    from agile_control.analysis.identify.windows import TooShort
    from agile_control.analysis.learn import model
    from agile_control.analysis.learn.laps import Lap, laps_of
    from agile_control.analysis.learn.next_lap import next_lap
    from agile_control.core.messages import topics
    from agile_control.logs.bag import Bag
    from agile_control.racing.files import FILES, write_plan
    from agile_control.reference.track import load_track

    track = load_track(args.track) if args.track else None
    laps: list[Lap] = []
    flights, notices, is_simulated = [], [], False
    for path in args.runs[::-1]:
        bag = Bag(path, args.namespace)
        laps[:0] = laps_of(bag)
        config = layered(laps[-1].config, args)
        laps[0].check_is_of(laps[-1].trajectory)
        identify.check_mass(bag, config, args, args.runs[-1])
        is_simulated |= bool(bag.table(topics.TRUTH))
        try:
            flights += windows_in(bag, config)
        except TooShort:
            notices.append(f"{path} is too short to refit the vehicle from.")
    found = Identification(flights, [], config) if flights else None
    better = model.next_config(config, found, laps[-1].thrust_share)
    plan, expected, count = next_lap(laps, better, track, model.share_left(found) if found else 1)

    folder = options.output_directory(args, [identify.VEHICLE_FILE, *FILES])
    write_plan(folder, plan, better.modelled_vehicle())
    text = model.vehicle_file(better, is_simulated)
    (folder / identify.VEHICLE_FILE).write_text(text, encoding="utf-8")
    print(
        f"Vehicle    {'kept' if count else 'refitted'}",
        f"Learned    from {count} of {len(laps)} flights",
        f"Duration   {plan.duration:.3f} s, from {laps[-1].trajectory.duration:.3f} s",
        f"RMS error  about {expected:.3f} m, from {laps[-1].rmse:.3f} m",
        *notices,
        f"Fly {folder / FILES[0]} with --config {folder / identify.VEHICLE_FILE} after your own",
        sep="\n",
    )
    if args.json:
        figures = {"duration": plan.duration, "expected_rmse": expected}
        options.print_json(figures | {"learned_from": count, "notices": notices})
    return 0
