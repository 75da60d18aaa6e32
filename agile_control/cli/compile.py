"""Compile the solvers ahead, so that no flight waits for the compiler."""

import argparse
from typing import TYPE_CHECKING

from agile_control.cli import options

if TYPE_CHECKING:
    from agile_control.config.schema import Config

# Beyond any vehicle, so that planning it compiles the repair of references too.
INFEASIBLE = "ellipse:plane=horizontal,v=20,a=100,n=1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Only the options that choose a configuration."""
    options.add_shared_options(parser, seed=False, out=False)


def run(args: argparse.Namespace) -> int:
    """Compile all that a vehicle's nodes build at their start, and the chosen or all presets."""
    from agile_control.commander.requests import variants
    from agile_control.core.codegen import cache_directory
    from agile_control.sim.board import Board

    Board(chosen := options.config_from(args))  # `fly` needs it even where `sim` skips it
    for variant in variants(chosen):
        _exercise(variant)
    for preset in [args.preset] if args.preset else options.PRESETS:
        config = options.config_from(args, preset)
        for controller in options.controllers_to_compare(args, config):
            _exercise(config.updated({"controller": controller}))
    print(f"The solvers are compiled, in {cache_directory()}")
    if args.json:
        options.print_json({"cache": cache_directory()})
    return 0


def _exercise(config: "Config") -> None:
    """Whatever is built on first use is built by using it."""
    from agile_control.core.model.belief import STATE
    from agile_control.planning.planner import Planner
    from agile_control.reference import load_trajectory, planned
    from agile_control.sim.lockstep import Lockstep

    Planner(config).plan(load_trajectory(INFEASIBLE, config, duration=1.0, ground=False))
    planned.rigid_rates(STATE.pack(attitude=1)[None], config.vehicle)  # loading a race plan does
    for true_state in (False, True):
        Lockstep(config, true_state=true_state).tick()
