"""What a study leaves in its folder, and prints."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agile_control import __version__
from agile_control.study import findings, report
from agile_control.study.results import Result, acceleration_rows, feasibility_rows, write_csv
from agile_control.study.store import code_fingerprint
from agile_control.study.suites import Setup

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
    lines, suite = [], ""
    width = max((len(row["condition"]) for row in summary["rows"]), default=0) + 2
    for row in summary["rows"]:
        hovering = row["suite"] == "hover"
        if row["suite"] != suite:
            suite = row["suite"]
            last = "commands [rad/s]" if hovering else "published [m]"
            lines.append(
                f"\n{suite:<{width + 12}}flights  RMSE [m]  heading [deg]  crashes [%]  {last}"
            )
        figure = row["command_rms_mean" if hovering else "published_position_rmse"]
        note = (
            "" if row["published_from"] in (None, "simulation") else f" ({row['published_from']})"
        )
        lines.append(
            f"  {row['condition']:<{width}}{row['controller']}+{row['inner_loop']:<5}"
            f"{row['flights']:>7}{row['position_rmse_mean']:>10.4f}"
            f"{row['heading_rmse_mean']:>15.2f}{row['crash_percent']:>13.1f}"
            + ("" if figure is None else f"  {figure:.3f}{note}")
        )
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
