"""`agile-control campaign`: random faults, each flown with and without its protection."""

import argparse
import json
import shlex
import sys
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

from agile_control.arguments import count
from agile_control.cli import options

if TYPE_CHECKING:
    from agile_control.study.campaign import Verdict

KINDS = ("healthy", "glitches", "serious", "set-up", "fatal")
COUNTS = ("flights", "twins", "saved", "harmed", "failed", "flown_away", "stopped", "excused")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--flights", type=count, default=1000, metavar="N", help="how many pairs (default 1000)")
    add("--kind", action="append", choices=KINDS, help="only this kind of flight; repeatable")
    add("--record", action="store_true", help="keep each flight's bag, for `analyze` and `replay`")
    add("--all-twins", action="store_true", help="fly intact flights' twins too, to count saves")
    options.add_parallel_options(parser)
    options.add_world_option(parser)
    options.add_shared_options(parser, compare=True)


def run(args: argparse.Namespace) -> int:
    """Fly the seeds from --seed up. The status is 1 if any flight fails."""
    from tqdm import tqdm

    from agile_control.config import Config
    from agile_control.study.campaign import draw, fly_seeds

    config = options.config_from(args)
    drawing = partial(
        draw,
        controllers=options.controllers_to_compare(args, config),
        kinds=[kind for kind in KINDS if kind in (args.kind or KINDS)],
        own_vehicle=bool(args.config) or config.differs(Config(), "vehicle", "link"),
    )
    folder = options.output_directory(args, ["flights.jsonl", "campaign.json", "bags"])
    seeds, bags = (
        range(args.seed, args.seed + args.flights),
        folder / "bags" if args.record else None,
    )
    counts = {kind: dict.fromkeys(COUNTS, 0) for kind in (*KINDS, "all")}
    summary = {"counts": counts, "failures": Counter(), "guard_levels": {}, "failed": []}
    try:
        flown = fly_seeds(config, drawing, seeds, bags, args.jobs, args.scheduler, args.all_twins)
        for verdict in flown:
            row = _row(verdict, _command(args, verdict.sortie.seed))
            _add(summary, verdict, row)
            with (folder / "flights.jsonl").open("a") as file:
                print(json.dumps(row), file=file)
            (folder / "campaign.new").write_text(json.dumps(summary, indent=2))
            (folder / "campaign.new").replace(folder / "campaign.json")
            if row["failures"]:
                what = f"{', '.join(row['failures'])} with {' '.join(row['faults']) or 'no fault'}"
                tqdm.write(f"{what}: {verdict.reason}\n  {row['command']}", file=sys.stderr)
    finally:
        _print(summary)
        print(f"Results: {folder}")
    if args.json:
        options.print_json(summary | {"flights": counts["all"]["flights"], "folder": folder})
    return 1 if summary["failed"] else 0


def _command(args: argparse.Namespace, seed: int) -> str:
    """What flies a seed again: it repeats each option that the draw depends on."""
    given = {name: getattr(args, name) or [] for name in ("config", "set", "kind")}
    given |= {"controller": getattr(args, "controllers", []), "preset": [args.preset]}
    given |= {"world": [getattr(args, "simulation.world")], "seed": [str(seed)], "flights": ["1"]}
    words = [f"--{name}={value}" for name, values in given.items() for value in values if value]
    return shlex.join(["agile-control", "campaign", *words, "--record"])


def _row(verdict: "Verdict", command: str) -> dict[str, Any]:
    def facts(flight: "Verdict") -> dict[str, Any]:
        plain = {name: value for name, value in vars(flight).items() if name != "sortie"}
        return plain | {"damage": flight.damage.name, "twin": flight.twin and facts(flight.twin)}

    drawn = {name: value for name, value in vars(verdict.sortie).items() if name != "trajectory"}
    return {"failures": verdict.failures, "command": command} | drawn | facts(verdict)


def _add(summary: dict[str, Any], verdict: "Verdict", row: dict[str, Any]) -> None:
    failures, twin, kind = row["failures"], verdict.twin, row["kind"]
    counted = {
        "flights": True,
        "twins": twin is not None,
        "saved": twin is not None and verdict.damage < twin.damage,
        "harmed": "harmed" in failures,
        "failed": bool(failures),
        "flown_away": "flyaway" in failures,
        "stopped": verdict.outcome in ("failsafe", "refused"),
        "excused": bool(verdict.damage and not failures),
    }
    for group in (kind, "all"):
        for name, happened in counted.items():
            summary["counts"][group][name] += happened
    summary["failures"].update(failures)
    if failures:
        summary["failed"].append({name: row[name] for name in ("failures", "reason", "command")})
    if kind == "healthy":
        for name, level in verdict.guard_levels.items():
            summary["guard_levels"][name] = max(level, summary["guard_levels"].get(name, level))


def _print(summary: dict[str, Any]) -> None:
    print(" " * 8, *(f"{name.replace('_', ' '):>10}" for name in COUNTS))
    for kind, counts in summary["counts"].items():
        print(f"{kind:<8}", *(f"{number:>10}" for number in counts.values()))
    failures = ", ".join(f"{number} {name}" for name, number in summary["failures"].items())
    print(f"Failures: {failures or 'none'}")
    if levels := summary["guard_levels"]:
        shown = ", ".join(f"{name} {level:.2f}" for name, level in levels.items())
        print(f"Highest level of each guard in healthy flights, where 1 trips it: {shown}")
