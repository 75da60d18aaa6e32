"""`agile-control campaign`: many simulated flights with random faults."""

import argparse
import sys
from collections import Counter
from typing import TYPE_CHECKING, Any

from agile_control.arguments import count
from agile_control.cli import options

if TYPE_CHECKING:
    from agile_control.study.campaign import Verdict

KINDS = ("healthy", "glitches", "serious", "set-up", "fatal")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--flights", type=count, default=1000, metavar="N", help="how many (default 1000)")
    add("--kind", action="append", choices=KINDS, help="only this kind of flight; repeatable")
    options.add_parallel_options(parser)
    options.add_world_option(parser)
    options.add_shared_options(parser, out=False, compare=True)


def run(args: argparse.Namespace) -> int:
    """Fly the seeds from --seed up. The status is 1 if any flight fails."""
    from tqdm import tqdm

    from agile_control.study.campaign import fly_seeds

    config = options.config_from(args)
    kinds = [kind for kind in KINDS if kind in (args.kind or KINDS)]
    choices = options.controllers_to_compare(args, config), kinds
    seeds, verdicts = range(args.seed, args.seed + args.flights), []
    for verdict in fly_seeds(config, choices, seeds, args.jobs, args.scheduler):
        verdicts.append(verdict)
        if verdict.failures:
            tqdm.write(_describe(verdict), file=sys.stderr)
    summary = _summarise(sorted(verdicts, key=lambda verdict: verdict.sortie.seed))
    _print(summary)
    if args.json:
        options.print_json(summary)
    return 1 if summary["failed"] else 0


def _print(summary: dict[str, Any]) -> None:
    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{number} {name}" for name, number in counts.items())

    print(f"{summary['flights']} flights: {listed(summary['outcomes'])}")
    for kind, outcomes in summary["kinds"].items():
        print(f"  {kind}: {listed(outcomes)}")
    print(f"Failures: {listed(summary['failures']) or 'none'}")
    print(f"Hardest touchdown that had to be survived: {summary['hardest_touchdown']:.2f} m/s")
    if levels := summary["guard_levels"]:
        shown = ", ".join(f"{name} {level:.2f}" for name, level in levels.items())
        print(f"Highest level of each guard in healthy flights, where 1 trips it: {shown}")


def _describe(verdict: "Verdict") -> str:
    reason = f" ({verdict.reason})" if verdict.reason else ""
    return f"{', '.join(verdict.failures)}{reason}:\n  {verdict.sortie.command()}"


def _summarise(verdicts: "list[Verdict]") -> dict[str, Any]:
    from agile_control.study.campaign import kinds

    survivable = [v for v in verdicts if kinds.KINDS[v.sortie.kind].must_survive]
    by_kind = {kind: [v for v in verdicts if v.sortie.kind == kind] for kind in KINDS}
    levels: dict[str, float] = {}
    for verdict in by_kind["healthy"]:
        for name, level in verdict.guard_levels.items():
            levels[name] = max(level, levels.get(name, level))
    return {
        "flights": len(verdicts),
        "outcomes": dict(Counter(verdict.outcome for verdict in verdicts)),
        "kinds": {
            kind: dict(Counter(verdict.outcome for verdict in group))
            for kind, group in by_kind.items()
            if group
        },
        "failures": dict(Counter(name for verdict in verdicts for name in verdict.failures)),
        "crashes": sum(verdict.outcome == "crashed" for verdict in survivable),
        "fence_breaches": sum(verdict.fence_breach > 0 for verdict in verdicts),
        "bad_commands": sum(verdict.bad_commands for verdict in verdicts),
        "hardest_touchdown": max((verdict.touchdown_speed for verdict in survivable), default=0.0),
        "guard_levels": levels,
        "failed": [
            {"failures": v.failures, "reason": v.reason, "command": v.sortie.command()}
            for v in verdicts
            if v.failures
        ],
    }
