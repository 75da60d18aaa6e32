"""Make the next flight of a lap better: refit the vehicle, learn what repeats, and plan again."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agile_control.cli import identify, options
from agile_control.cli.bag_options import layered

if TYPE_CHECKING:
    from agile_control.config.schema import Config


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
    from agile_control.analysis.identify.identification import identify as fit
    from agile_control.analysis.identify.windows import TooShort
    from agile_control.analysis.learn import model
    from agile_control.analysis.learn.laps import Lap, laps_of
    from agile_control.analysis.learn.next_lap import NextLap
    from agile_control.core.messages import topics
    from agile_control.logs.bag import Bag
    from agile_control.racing.planner import FILES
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
            flights += identify.windows_in(bag, config)
        except TooShort:
            notices.append(f"{path} is too short to refit the vehicle from.")
    found = fit(flights, [], config) if flights else None
    better = model.next_config(config, found, laps[-1].thrust_share)
    following = NextLap(laps, better, track, model.share_left(found) if found else 1.0)

    folder = options.output_directory(args, [identify.VEHICLE_FILE, *FILES])
    following.write(folder)
    text = _vehicle_file(better, is_simulated)
    (folder / identify.VEHICLE_FILE).write_text(text, encoding="utf-8")
    duration, last = following.trajectory.duration, laps[-1]
    print(
        f"Vehicle    {'kept' if following.learned_from else 'refitted'}",
        f"Learned    from {following.learned_from} of {len(laps)} flights",
        f"Duration   {duration:.3f} s, from {last.trajectory.duration:.3f} s",
        f"RMS error  about {following.expected_rmse:.3f} m, from {last.rmse:.3f} m",
        *notices,
        f"Fly {folder / FILES[0]} with --config {folder / identify.VEHICLE_FILE} after your own",
        sep="\n",
    )
    if args.json:
        figures = {"duration": duration, "expected_rmse": following.expected_rmse}
        options.print_json(figures | {"learned_from": following.learned_from, "notices": notices})
    return 0


def _vehicle_file(config: "Config", is_simulated: bool) -> str:
    """With all that earlier calibrations set, since it takes their place."""
    import yaml

    from agile_control.config import Config

    whole, usual = (one.model_dump(mode="json") for one in (config, Config()))
    settings: dict[str, Any] = {"vehicle": whole["vehicle"]}
    for section, names in (
        ("estimator", whole["estimator"]),
        ("control", ["command_delay"]),
        ("link", ["hover_throttle"]),
    ):
        if changed := {
            n: whole[section][n] for n in names if whole[section][n] != usual[section][n]
        }:
            settings[section] = changed
    # The new file is timed, turned and placed already.
    applied = ("offset", "relative", "time_scale", "laps", "heading")
    settings["trajectory"] = {name: usual["trajectory"][name] for name in applied}
    if is_simulated:
        settings["plant"] = whole["plant"]
    if is_simulated or config.safety.simulation_only:
        settings["safety"] = {"simulation_only": True}
    text = yaml.safe_dump(settings, default_flow_style=None, sort_keys=False)
    return f"# Written by agile-control learn, for the trajectory.csv beside it.\n{text}"
