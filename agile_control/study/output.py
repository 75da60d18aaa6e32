"""What a study leaves in its folder, and prints."""

import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from agile_control import __version__
from agile_control.study import findings, report
from agile_control.study.results import Result, acceleration_rows, feasibility_rows, write_csv
from agile_control.study.store import code_fingerprint
from agile_control.study.suites import Setup
from agile_control.study.tables import table

FORMAT_VERSION = 1
FILES = (
    "results.json",
    "results.csv",
    "flights.csv",
    "by_acceleration.csv",
    "feasibility.csv",
    "report.html",
)


def write(folder: Path, results: Sequence[Result], setup: Setup, preset: str) -> dict[str, Any]:
    """Write `FILES`, but for tables with no rows. Returns what results.json holds."""
    rows = [result.row() for result in results if result.case.suite != "feasibility"]
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "code": code_fingerprint(),
        "preset": preset,
        "every": setup.every,
        "seed": setup.seed,
        "rows": rows,
        "by_acceleration": acceleration_rows(results),
        "feasibility": feasibility_rows(results, setup.paper.vehicle.thrust_max),
        "findings": findings.judge(rows),
        "config": setup.config.model_dump(mode="json"),
    }
    (folder / "results.json").write_text(json.dumps(summary, indent=2) + "\n")
    write_csv(folder / "results.csv", rows)
    write_csv(folder / "flights.csv", [row for result in results for row in result.flights()])
    write_csv(folder / "by_acceleration.csv", summary["by_acceleration"])
    write_csv(folder / "feasibility.csv", summary["feasibility"])
    report.write(folder / "report.html", results, summary)
    return summary


def describe(summary: dict[str, Any]) -> str:
    """The rows and the tested findings, for a terminal."""
    lines = []
    for suite, rows in groupby(summary["rows"], key=lambda row: row["suite"]):
        header, cells = table(rows)
        lines += ["", f"{suite}: mean RMSE of the completed flights"]
        widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *cells)]
    lines.append("")
    if verdicts := summary["feasibility"]:
        feasible = sum(row["feasible"] for row in verdicts)
        agreed = sum(row["feasible"] == row["published_feasible"] for row in verdicts)
        lines.append(
            f"{feasible} of {len(verdicts)} ellipses are feasible; {agreed} agree with the paper"
        )
    lines += [
        f"{finding['verdict'].capitalize()}: {finding['finding']} ({finding['evidence']})"
        for finding in summary["findings"]
        if finding["verdict"] != "not tested"
    ]
    return "\n".join(lines)
