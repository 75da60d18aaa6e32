"""`agile-control plan`: the quickest trajectory through a track's gates."""

import argparse

from agile_control.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("track", metavar="TRACK", help="a YAML file of gates, or `warehouse`")
    parser.add_argument(
        "--margin",
        type=float,
        metavar="SHARE",
        help="of the thrust, kept for control (default: what tracking needs)",
    )
    options.add_shared_options(parser, seed=False)


def run(args: argparse.Namespace) -> int:
    """Plan, prove the plan, and write it."""
    import numpy as np

    from agile_control.core.model.belief import STATE
    from agile_control.racing import planner
    from agile_control.racing.files import FILES, write_plan
    from agile_control.reference.track import load_track

    config = options.config_from(args)
    margin = planner.default_margin(config) if args.margin is None else args.margin
    race = planner.plan_race(load_track(args.track), config, margin)
    folder = options.output_directory(args, FILES)
    write_plan(folder, race.trajectory, config.modelled_vehicle())
    speed = np.linalg.norm(race.rows[:, STATE.velocity], axis=1).max()
    laps, path = ", ".join(f"{lap:.3f}" for lap in race.lap_times), folder / FILES[0]
    print(
        f"Duration   {race.duration:.3f} s from rest to rest, at up to {speed:.1f} m/s",
        f"Lap times  {laps} s",
        f"Margin     {margin:.0%} of the thrust is kept for control",
        f"Clearance  {race.clearance[0]:.3f} m at the least, from {race.clearance[1]}",
        f"Proof      its thrusts alone fly each second of it to {1000 * race.drift:.2f} mm",
        f"Wrote {path} after {race.solve_seconds:.1f} s",
        sep="\n",
    )
    if args.json:
        names = ("duration", "lap_times", "solve_seconds", "drift")
        figures = {name: getattr(race, name) for name in names} | {"clearance": race.clearance[0]}
        options.print_json(figures | {"margin": margin, "max_speed": speed, "trajectory": path})
    return 0
