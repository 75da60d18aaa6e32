"""What the commands that read bags share: choosing topics, and changing the configuration."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.logs.bag import Bag

BAG_HELP = "a run's folder, a rosbag2 folder, a .mcap, .db3 or .bag file, or a flight log as CSV"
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
    options.add_shared_options(parser, seed=False)


def open_bag(path: Path, args: argparse.Namespace) -> "Bag":
    """The bag or log, with the vehicle and the topics that the options choose."""
    from agile_control.logs.bag import Bag
    from agile_control.logs.choice import Chosen

    chosen = Chosen(*(getattr(args, f"{topic}_topic", None) for topic in _TOPICS))
    return Bag(path, args.namespace, chosen=chosen)


def changes_config(args: argparse.Namespace) -> bool:
    """Whether any option asks for another configuration than the recorded one."""
    return bool(args.config or args.set or args.controller or args.preset)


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
