"""Save a report's plots as PDF and SVG, and its tables as LaTeX and CSV."""

import argparse
from pathlib import Path

from agile_control.cli import options
from agile_control.errors import InputError

PLOTS, TABLES = ("pdf", "svg"), ("tex", "csv")
WIDTHS = (4.0, 100.0)  # cm


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The report, which of its parts, and in which form."""
    add = parser.add_argument
    add("report", type=Path, metavar="REPORT", help="any command's report.html, or its folder")
    add("--only", action="append", default=[], metavar="WORD", help="of a file's name; repeatable")
    add("--format", action="append", choices=PLOTS + TABLES, help="repeatable (default: all)")
    add("--width", type=float, default=8.8, metavar="CM", help="of a plot (default %(default)s)")
    add("--out", type=Path, metavar="DIR", help="for the files (default: figures/ by the report)")
    add("--json", action="store_true", help="print one JSON object, and the rest to stderr")


def run(args: argparse.Namespace) -> int:
    """Write a file for each part and format."""
    from agile_control.analysis import drawing, page, tables

    if not WIDTHS[0] <= args.width <= WIDTHS[1]:
        raise InputError("--width must be from {:g} to {:g} cm".format(*WIDTHS))
    report = args.report / "report.html" if args.report.is_dir() else args.report
    if not report.is_file():
        raise InputError(f"{report}: no such report. `agile-control analyze` makes one of a bag")
    files = {
        f"{name}.{suffix}": part
        for name, part in page.read(report)
        for suffix in (PLOTS if isinstance(part, page.Plot) else TABLES)
        if suffix in (args.format or [suffix])
    }
    for name in args.only:
        if not any(name in file for file in files):
            known = ", ".join(dict.fromkeys(Path(file).stem for file in files))
            raise InputError(f"{report}: nothing is named {name}. It has: {known}")
    files = {file: files[file] for file in files if any(n in file for n in args.only or [""])}
    args.out = args.out or report.parent / "figures"
    folder = options.output_directory(args, files)
    for file, part in files.items():
        if isinstance(part, page.Plot):
            drawing.save(part, folder / file, args.width)
        elif file.endswith(".csv"):
            tables.write_csv(folder / file, part)
        else:
            (folder / file).write_text(tables.as_latex(part), "utf-8")
        print(folder / file)
    if args.json:
        options.print_json({"files": [folder / file for file in files]})
    return 0
