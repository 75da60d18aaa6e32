"""Compare controllers over many flights, and set the results beside the paper's."""

import argparse
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.arguments import count
from agile_control.cli import options
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.study.suites import Setup

SUITES = {
    "compare": "the controllers on one --trajectory or more, in the lab world (the default)",
    "feasible": "the paper's 76 feasible ellipses",
    "infeasible": "its 68 infeasible ones; unless narrowed, also `feasibility`",
    "feasibility": "which ellipses this vehicle can fly, by the paper's method",
    "robustness": "20 conditions, with and without INDI",
    "ablations": "the paper's baselines",
    "gains": "sensitivity to the gains, and latency against high and low gains",
    "tracks": "19 look-alikes of the paper's real flights",
    "realistic": "those tracks with the EKF and everything wrong at once",
    "lab": "those tracks in the lab world: as unpacked, calibrated, and the `paper` preset",
    "switches": "what each of the `features` contributes",
    "hover": "noise in the rotor commands, beside the `paper` preset's",
}
# A crash is a result of the study. These outcomes are not, and make its exit status 1.
NO_RESULT = {"error": "failed with an error", "relieved": "were not flown by their controller"}
SAVED_FLIGHTS = "saved-flights"
# A lab's file may hold these, but they would refuse or change the references of the protocol.
NOT_STUDIED = (
    *(f"safety.fence_{name}" for name in ("min", "max", "required")),
    *(f"trajectory.{name}" for name in ("offset", "relative", "time_scale", "laps", "heading")),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The suites, how to narrow them, and where to fly them."""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "suites:\n" + "\n".join(f"  {n:<12} {about}" for n, about in SUITES.items())
    add = parser.add_argument
    suites = [*SUITES, "all"]
    add("suites", nargs="*", choices=suites, default="compare", metavar="SUITE", help="or all")
    repeatable = partial(add, action="append", default=[])
    repeatable("--condition", metavar="NAME", help="only this one, such as mass+30; repeatable")
    repeatable("--inner-loop", choices=("indi", "pid", "none"), help="only this one; repeatable")
    repeatable("--trajectory", help="what `compare` and `lab` fly; repeatable")
    add("--every", type=count, metavar="N", help="fly only every Nth trajectory")
    add("--seeds", type=count, metavar="N", help="in the suites that fly several (default 5)")
    options.add_parallel_options(parser)
    options.add_world_option(parser)
    options.add_shared_options(parser, compare=True)


def run(args: argparse.Namespace) -> int:
    """Fly what is not saved yet, then write the tables and the report."""
    from agile_control.study import output
    from agile_control.study.runner import run_cases
    from agile_control.study.store import Store
    from agile_control.study.suites import cases_for

    named = {args.suites} if isinstance(args.suites, str) else set(args.suites)
    chosen = named | (SUITES.keys() - {"compare"} if "all" in named else set())
    if "infeasible" in chosen and not (args.controller or args.condition or args.inner_loop):
        chosen.add("feasibility")
    suites = [name for name in SUITES if name in chosen]
    setup = _setup(args, suites)
    if "all" in named and set(setup.controllers) - set(options.CONTROLLERS):
        suites.remove("gains")
    cases = cases_for(suites, setup)
    # Earlier tables stay in place until there are new ones.
    saved = (options.output_directory(args, ()) if args.out else Path("runs")) / SAVED_FLIGHTS
    try:
        flights = run_cases(cases, Store(saved), args.jobs, args.scheduler)
    except KeyboardInterrupt:
        print(f"Finished flights are in {saved}. Repeat the command to resume.", file=sys.stderr)
        raise
    folder = options.output_directory(args, output.FILES)
    summary = output.write(folder, flights, setup, args.preset or "default")
    print(output.describe(summary))
    print(f"Wrote {folder / 'report.html'}, with the tables beside it")
    if args.json:
        options.print_json(summary)
    counts = Counter(flight["outcome"] for flight in flights)
    for outcome, what in NO_RESULT.items():
        if counts[outcome]:
            print(f"{counts[outcome]} flights {what}; see flights.csv", file=sys.stderr)
    return 1 if counts.keys() & NO_RESULT else 0


def _setup(args: argparse.Namespace, suites: list[str]) -> "Setup":
    from agile_control.config.schema import keys
    from agile_control.reference import load_trajectory
    from agile_control.study.suites import Setup

    if args.trajectory and not {"compare", "lab"} & set(suites):
        raise InputError("--trajectory is for `compare` and `lab`; the others fly the paper's")
    config = options.config_from(args)
    ignored = (key for key in keys() if key.name in NOT_STUDIED and suites != ["compare"])
    if defaults := {key.name: key.default for key in ignored if key.value(config) != key.default}:
        print(
            f"Note: a study flies its references as they are, and ignores {', '.join(defaults)}",
            file=sys.stderr,
        )
    config = config.updated(defaults)
    for spec in args.trajectory:
        if load_trajectory(spec, config).relative:
            raise InputError(f"--trajectory {spec}: a study cannot score a relative trajectory")
    return Setup(
        config=config,
        paper=options.config_from(args, "paper").updated(defaults),
        controllers=options.controllers_to_compare(args, config),
        inner_loops=list(dict.fromkeys(args.inner_loop)),
        conditions=args.condition,
        every=args.every,
        seed=args.seed,
        trajectories=list(dict.fromkeys(args.trajectory)),
        seeds=args.seeds,
        world=options.overrides_from(args).get("simulation.world", "lab"),
    )
