"""Run benchmarks, print their tables and write them as JSON. A missed target fails nothing."""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

from agile_control.errors import InputError

BENCHMARKS = ("compute", "nodes", "longest", "startup", "margin", "soak", "bags")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"{', '.join(BENCHMARKS)} (default: first three)")
    add("--trajectory", default="track:racing-track-c", help="of margin (default %(default)s)")
    add("--minutes", type=int, default=30, help="of soak; 6 or more (default %(default)s)")
    add("--out", type=Path, metavar="DIR", help="for bench.json (default: new, under runs/)")
    add("--docs", action="store_true", help="rewrite the tables in docs/performance.md")
    parser.set_defaults(command="bench")
    args = parser.parse_args()
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(
            f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}"
        )
    if args.minutes < 6:
        parser.error("--minutes must be 6 or more")

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from agile_control.analysis.results import write_json
    from agile_control.cli.options import output_directory
    from benchmarks import results

    file = output_directory(args, ["bench.json"]) / "bench.json"
    found = {"format_version": 1, "hardware": results.hardware(), "benchmarks": {}}
    settings = {"margin": [args.trajectory], "soak": [args.minutes]}
    for name in args.names or BENCHMARKS[:3]:
        print(f"Measuring {name}, at load {os.getloadavg()[0]:.1f}", file=sys.stderr)
        rows = import_module(f"benchmarks.{name}").run(*settings.get(name, []))
        found["benchmarks"][name] = [row.as_json() for row in rows]
        write_json(file, found)
        flown = f"Flown on `{Path(args.trajectory).name}`. " if name == "margin" else ""
        table = results.table(rows, f"{flown}Measured on {found['hardware']}.")
        print(f"\n{table}", flush=True)
        if args.docs:
            page = results.PAGE.read_text(encoding="utf-8")
            results.PAGE.write_text(results.with_table(page, name, table), encoding="utf-8")
    print(f"Wrote {file}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        sys.exit(str(error))
