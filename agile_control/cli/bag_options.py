"""What the commands that read bags share: choosing topics, and changing the configuration."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.logs.bag import Bag

BAG_HELP = "a run's folder, a ROS bag, PX4's .ulg, ArduPilot's .bin, Motive's export or a CSV log"
_TOPICS = {
    "imu": "a sensor_msgs/Imu topic",
    "pose": "the motion-capture topic, or /tf:FRAME",
    "rotor": "a topic of rotor speeds, or TOPIC:FIELD",
}


def add_bag_options(parser: argparse.ArgumentParser, *topics: str) -> None:
    """Add --namespace, the shared options, and one for each of `topics`: imu, pose, rotor."""
    parser.add_argument("--namespace", help="which vehicle, in a bag that holds several")
    for topic in topics:
        parser.add_argument(f"--{topic}-topic", metavar="TOPIC", help=_TOPICS[topic])
    parser.add_argument(
        "--poses", type=Path, metavar="FILE", help="take the poses from this CSV export of Motive"
    )
    options.add_shared_options(parser, seed=False)


def open_bag(path: Path, args: argparse.Namespace) -> "Bag":
    """The bag or log, with the vehicle and the topics that the options choose."""
    from agile_control.logs.bag import Bag
    from agile_control.logs.choice import Chosen

    chosen = Chosen(*(getattr(args, f"{topic}_topic", None) for topic in _TOPICS))
    if args.poses and chosen.pose:
        raise InputError("give either --poses or --pose-topic")
    bag = Bag(path, args.namespace, chosen=chosen)
    if args.poses:
        bag.take_poses(args.poses)
    return bag


def changes_config(args: argparse.Namespace) -> bool:
    """Whether any option asks for another configuration than the recorded one."""
    return bool(args.config or args.set or args.controller or args.preset)


def named_controller(bag: "Bag", flown: Iterable[str], args: argparse.Namespace) -> str:
    """That which the options name, if any, now imported. A user's that was `flown` needs it."""
    from agile_control.config.text import quoted
    from agile_control.control import loading

    # Over either of our own, the options give one name only if they give one themselves.
    recorded = bag.parse_config(bag.settings() or {})
    name, other = (
        layered(recorded.updated({"controller": ours}), args).controller
        for ours in loading.BUILT_IN
    )
    if name == other:
        loading.load(name)
        return name
    if theirs := next(filter(loading.is_users, flown), None):
        raise InputError(
            f"{bag.path}: it was flown with the controller {quoted(theirs)}, and code that a"
            " bag names is never imported. If you trust that code, name it with --controller;"
            " or give --controller dfbc or nmpc."
        )
    return ""


def layered(recorded: "Config | None", args: argparse.Namespace) -> "Config":
    """The recorded configuration, then the preset, the files and --set."""
    from agile_control.config import load_config
    from agile_control.config.schema import keys

    if recorded is None:
        return options.config_from(args)
    if args.preset:
        # Every key in which the presets differ, but for the rate at which the bag was sampled.
        presets = {name: load_config(preset=name) for name in ("default", "paper")}
        recorded = recorded.updated(
            {
                key.name: key.value(presets[args.preset])
                for key in keys()
                if key.value(presets["default"]) != key.value(presets["paper"])
                and key.name != "sample_rate"
            }
        )
    return load_config(args.config, options.overrides_from(args), base=recorded)
