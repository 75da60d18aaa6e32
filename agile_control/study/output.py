"""What a study leaves in its folder, and prints."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from agile_control import __version__
from agile_control.analysis.results import write_json
from agile_control.analysis.tables import as_text, write_csv
from agile_control.study import findings, paired, report
from agile_control.study.results import Result, acceleration_rows, feasibility_rows
from agile_control.study.store import code_fingerprint
from agile_control.study.suites import Setup
from agile_control.study.tables import table

FORMAT_VERSION = 1
FILES = (
    "results.json",
    "results.csv",
    "flights.csv",
    "paired.csv",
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
        "paired": paired.rows(results),
        "by_acceleration": acceleration_rows(
            r for r in results if r.case.suite in ("feasible", "infeasible")
        ),
        "feasibility": feasibility_rows(results, setup.paper.vehicle.thrust_max),
        "findings": findings.judge(rows),
        "config": setup.config.model_dump(mode="json"),
    }
    write_json(folder / "results.json", summary)
    for name, listed in {
        "results": rows,
        "flights": [row for result in results for row in result.flights()],
        "paired": [{k: row[k] for k in row if k != "differences"} for row in summary["paired"]],
        "by_acceleration": summary["by_acceleration"],
        "feasibility": summary["feasibility"],
    }.items():
        if listed:
            write_csv(folder / f"{name}.csv", [listed[0], *(row.values() for row in listed)])
    report.write(folder / "report.html", results, summary)
    return summary


def describe(summary: dict[str, Any]) -> str:
    """The rows and the tested findings, for a terminal."""
    lines = []
    for suite, rows in groupby(summary["rows"], key=lambda row: row["suite"]):
        lines += ["", f"{suite}: mean RMSE of the completed flights", as_text(table(rows))]
    if summary["paired"]:
        title = f"Paired differences in RMSE, with {paired.CONFIDENCE:.0%} intervals"
        lines += ["", title, as_text(paired.table(summary["paired"]))]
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
