"""A recorded run as the input of another flight. Whatever the options give replaces its own."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.cli.bag_options import layered, named_controller
from agile_control.config.schema import Config
from agile_control.config.text import quoted
from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.reference import Trajectory
from agile_control.reference.loading import with_options

# Keys of `trajectory` that begin otherwise have shaped the recorded one for good.
_CHANGEABLE = ("time_scale", "offset", "heading", "transition")


def recorded_run(args: argparse.Namespace) -> tuple[Config, Trajectory]:
    """Also fills in the options that `args` leaves open: the seed, faults, start and state."""
    bag = Bag(Path(args.trajectory))
    recorded, followed = bag.config(), [*filter(None, bag.table(topics.REQUESTS)["trajectory"])]
    if recorded is None or not followed:
        raise InputError(f"{bag.path}: it holds no trajectory that this stack was asked to follow")
    config = layered(recorded, args)
    named_controller(bag, [recorded.controller], args)
    _fill_in(args, bag)
    trajectory = replace(Trajectory.from_bytes(followed[-1]), notices=())
    if len(set(followed)) > 1:
        trajectory = trajectory.noting("the run flew several trajectories; this is the last")
    if config.trajectory == recorded.trajectory and args.duration is None:
        return config, trajectory
    then, now = recorded.trajectory, config.trajectory
    fixed = [key for key, value in now if value != getattr(then, key)]
    fixed = [key for key in fixed if not key.startswith(_CHANGEABLE)]
    if fixed := fixed + ["heading"] * (now.heading == "file" != then.heading):
        raise InputError(
            f"{bag.path}: it holds the trajectory as it was flown. To change trajectory.{fixed[0]},"
            f" name the trajectory itself, {quoted(trajectory.name)}"
        )
    plain = trajectory.slowed(1 / then.time_scale).shifted(np.negative(then.offset))
    plain = replace(plain, relative=trajectory.relative)
    placed = config.updated({"trajectory.relative": trajectory.relative})
    return config, with_options(plain, placed, 1, args.duration, args.start != "reference")


def _fill_in(args: argparse.Namespace, bag: Bag) -> None:
    """Only a simulator notes a seed. A real flight is flown from the ground, with the EKF."""
    starts = (note.arguments for note in bag.notes("start"))
    start: dict[str, Any] = next(
        (each for each in starts if "seed" in each.get("facts", {})), {"facts": {}}
    )
    facts = start["facts"]
    if not args.fault and "faults" not in facts and (faults := bag.notes("fault")):
        names = ", ".join(dict.fromkeys(quoted(str(f.arguments.get("name"))) for f in faults))
        raise InputError(
            f"{bag.path}: the release that wrote it kept only the names of its faults ({names})."
            " Give them with --fault, or --fault none"
        )
    args.fault = args.fault or list(map(str, facts.get("faults", [])))
    args.seed = int(facts.get("seed", 0)) if args.seed is None else args.seed
    if args.command == "sim":
        args.start = args.start or ("reference" if start.get("airborne") else "ground")
        args.state = args.state or ("truth" if start.get("external_state") else "ekf")
