"""What `analyze` and `replay` share: choosing a vehicle, and changing a recorded configuration."""

import argparse
from typing import TYPE_CHECKING

from agile_control.cli import options

if TYPE_CHECKING:
    from agile_control.config.schema import Config

BAG_HELP = "a run's folder, a rosbag2 folder, or its .mcap or .db3 file"


def add_bag_options(parser: argparse.ArgumentParser) -> None:
    """Add --namespace and the shared options."""
    parser.add_argument("--namespace", help="which vehicle, in a bag that holds several")
    options.add_shared_options(parser, seed=False)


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
