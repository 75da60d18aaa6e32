"""What a study leaves in its folder, and prints."""

from collections.abc import Sequence
from operator import itemgetter as by
from pathlib import Path
from typing import Any

from agile_control import __version__
from agile_control.analysis.results import write_json
from agile_control.analysis.tables import as_text, write_csv
from agile_control.core.fingerprint import code_fingerprint
from agile_control.study import findings, paired, report
from agile_control.study.results import Row, acceleration_rows, case_rows, feasibility_row, grouped
from agile_control.study.suites import Setup
from agile_control.study.tables import table

FORMAT_VERSION = 1
TABLES = ("results", "flights", "paired", "by_acceleration", "feasibility")
FILES = ("results.json", *(f"{name}.csv" for name in TABLES), "report.html")


def write(folder: Path, flights: Sequence[Row], setup: Setup, preset: str) -> dict[str, Any]:
    """Write `FILES`, but for tables with no rows. Returns what results.json holds."""
    rows = case_rows(row for row in flights if row["suite"] != "feasibility")
    suites, limit = grouped(flights, by("suite")), setup.paper.vehicle.thrust_max
    ellipses = suites.get("feasible", []) + suites.get("infeasible", [])
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "code": code_fingerprint(),
        "preset": preset,
        "every": setup.every,
        "seed": setup.seed,
        "rows": rows,
        "paired": paired.rows(flights),
        "by_acceleration": acceleration_rows(ellipses),
        "feasibility": [feasibility_row(row, limit) for row in suites.get("feasibility", [])],
        "findings": findings.judge(rows),
        "config": setup.config.model_dump(mode="json"),
    }
    write_json(folder / "results.json", summary)
    for name in TABLES:
        if listed := (summary | {"results": rows, "flights": flights})[name]:
            columns = [column for column in listed[0] if column != "differences"]
            write_csv(folder / f"{name}.csv", [columns, *map(by(*columns), listed)])
    report.write(folder / "report.html", flights, summary)
    return summary


def describe(summary: dict[str, Any]) -> str:
    """The rows and the tested findings, for a terminal."""
    lines = []
    for suite, rows in grouped(summary["rows"], by("suite")).items():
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
    return "\n".join([*lines, *findings.tested(summary["findings"])])
