"""A study's report.html."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from agile_control.analysis.page import Page
from agile_control.config.vehicle import VehicleConfig
from agile_control.study import figures, paired, published
from agile_control.study.results import Result, acceleration_rows, grouped, peaks
from agile_control.study.tables import Row, aligned, brief, number, table

TONES = {"held": "good", "not held": "warn", "relieved": "bad", "error": "bad"}
INTRODUCTIONS = {
    "compare": "Each controller on the same trajectories and seeds, scored while tracking.",
    "feasible": "The ellipses that the paper lists as feasible, with a perfect model.",
    "infeasible": "The ellipses that the paper lists as infeasible.",
    "robustness": "The feasible ellipses. Each condition changes the simulation only.",
    "ablations": "One part of the method taken out at a time. The paper took out the inner loop and"
    " the drag model in real flight, to which the realistic condition comes nearest.",
    "gains": "One gain changed at a time. High and low gains scale the position loop's bandwidth"
    " by about √2 either way.",
    "tracks": "The paper gives no coordinates: these are look-alikes at its peak speeds and"
    " accelerations, flown in simulation with a perfect model. Its figures are from real flights.",
    "realistic": "The look-alike tracks in simulation, with the EKF and everything wrong at once."
    " The paper's figures are from real flights.",
    "lab": "Whole flights in the lab world with the EKF, scored while tracking. Calibrated is after"
    " one track:identify flight and identify. The paper's figures are from real flights.",
    "switches": "Position RMSE [m] of the completed flights, with one feature switched at a time.",
    "hover": "Hovering under the realistic condition; calm is the same with no wind.",
}


def write(path: Path, results: Sequence[Result], summary: dict[str, Any]) -> None:
    """The findings first, then each suite's table and plots."""
    suites = grouped(results, lambda result: result.case.suite)
    thinned = f" · 1 in {summary['every']} trajectories" if (summary["every"] or 1) > 1 else ""
    page = Page(
        f"Study: {', '.join(suites)}",
        f"{summary['preset']} preset · seed {summary['seed']}{thinned} ·"
        f" agile-control {summary['release']} ({summary['code']})",
    )
    counts = Counter(score.outcome for result in results for score in result.scores)
    page.tiles(
        [("flights in the tables", str(counts.total()), "")]
        + [(name, str(count), TONES.get(name, "")) for name, count in counts.most_common()]
    )
    page.paragraph(
        "Position and heading are the mean RMSE of the completed flights. A relieved flight was"
        " finished by DFBC in its controller's place; a bridged one had DFBC's help for a solve or"
        " two. The columns and plots with crashes follow the paper, and count every flight that"
        " was not completed as 5 m and 90°. Published figures are from Sun et al., IEEE T-RO 2022;"
        " those marked * leave crashes out, and those marked (real) are from real flights."
    )
    is_ours = VehicleConfig.model_validate(summary["config"]["vehicle"]) != VehicleConfig()
    if is_ours and suites.keys() - {"compare"}:
        caveat = "This is not the paper's vehicle. Published figures, and the split into feasible"
        page.remarks([(f"{caveat} and infeasible, are for that one.", "warn")])
    if summary["config"]["simulation"]["world"] == "lab" and suites.keys() - {"compare", "lab"}:
        caveat = "Every suite was flown in the lab world. The paper's simulation was an ideal one."
        page.remarks([(caveat, "warn")])
    if plant := summary["config"]["plant"]:
        caveat = "Even with no condition, the simulated vehicle differs from its file: plant sets"
        page.remarks([(f"{caveat} {', '.join(plant)}.", "warn")])
    if tested := [row for row in summary["findings"] if row["verdict"] in TONES]:
        page.heading("The paper's findings")
        page.remarks(
            (
                f"{row['verdict'].capitalize()}: {row['finding']} ({row['evidence']}).",
                TONES[row["verdict"]],
            )
            for row in tested
        )
    if summary["paired"]:
        paired.add_section(page, summary["paired"])
    for suite, group in suites.items():
        page.heading(suite.capitalize())
        if suite == "feasibility":
            _feasibility(page, summary["feasibility"])
            continue
        page.paragraph(INTRODUCTIONS[suite])
        SECTIONS[suite](page, group)
        _crash_list(page, group)
    page.write(path)


def _add(page: Page, rows: list[list[str]], folded: str = "") -> None:
    page.table(rows[0], rows[1:], folded)


def _table(page: Page, results: Sequence[Result], folded: str = "") -> None:
    _add(page, table([result.row() for result in results]), folded)


def _crash_list(page: Page, results: Sequence[Result]) -> None:
    columns = ("condition", "controller", "inner_loop", "trajectory", "seed", "outcome", "reason")
    flights = (row for result in results for row in result.flights())
    if lost := [
        [row[name] for name in columns] for row in flights if row["outcome"] != "completed"
    ]:
        page.table(columns, lost, folded=f"Flights that were not completed: {len(lost)}")


def _ellipses(page: Page, results: Sequence[Result]) -> None:
    _table(page, results)
    figures.by_acceleration(page, results)
    _add(page, table(acceleration_rows(results)), folded="By acceleration")


def _feasibility(page: Page, verdicts: Sequence[Row]) -> None:
    differing = sum(row["feasible"] != row["published_feasible"] for row in verdicts)
    page.paragraph(
        "The paper's NMPC flies each ellipse with no upper thrust limit. A cell gives the peak"
        " rotor thrust in newtons, and ✓ if this vehicle has it. Brackets give the paper's verdict"
        f" where it differs, which it does for {differing} of {len(verdicts)}."
    )
    marks, cells = {True: "✓", False: "✗"}, {}
    for row in verdicts:
        ours, theirs = row["feasible"], row["published_feasible"]
        cell = f"{marks[ours]}{number(row['peak_thrust'], 1)}"
        cells[published.ELLIPSES[row["trajectory"]]] = cell + f"({marks[theirs]})" * (
            ours != theirs
        )
    columns = [(n, speed) for n in published.ELLIPTICITIES for speed in published.SPEEDS]
    for plane in published.PLANES:
        page.table(
            [plane.capitalize(), *(f"n={n} v={speed}" for n, speed in columns)],
            (
                [f"a={peak}"]
                + [cells.get(published.Ellipse(plane, *column, peak), "") for column in columns]
                for peak in published.ACCELERATIONS
            ),
        )


def _robustness(page: Page, results: Sequence[Result]) -> None:
    for group in grouped(results, lambda result: result.method).values():
        figures.by_condition(page, group)
    for group in grouped(results, lambda result: result.case.config.inner_loop).values():
        _table(page, group)


def _ablations(page: Page, results: Sequence[Result]) -> None:
    for references, group in grouped(results, lambda result: result.case.references).items():
        page.paragraph(f"On the {references}:")
        _table(page, group)
        if references == "infeasible ellipses":
            figures.crash_curves(page, group)


def _gains(page: Page, results: Sequence[Result]) -> None:
    figures.gains(page, results)
    _table(page, results, folded="Every setting")


def _tracks(page: Page, results: Sequence[Result]) -> None:
    _table(page, results)
    rows: dict[str, Row] = {}
    for result in results:
        for track, part in result.split(lambda trial: trial.trajectory).items():
            row = rows.setdefault(track, {"Track": track.removeprefix("track:")})
            row["Speed [m/s]"], row["Acceleration [m/s²]"] = (
                number(peak, 1) for peak in peaks(track).values()
            )
            row[f"{result.label} [m]"] = brief(part.row())
    for row in rows.values():
        real = published.figures()["real_tracks"].get(row["Track"], {})
        row |= {
            f"published {name.upper()}+INDI": number(real.get(name)) for name in ("nmpc", "dfbc")
        }
    _add(page, aligned(rows.values()))


def _compare(page: Page, results: Sequence[Result]) -> None:
    _table(page, results)
    figures.by_seed(page, results)


def _switches(page: Page, results: Sequence[Result]) -> None:
    rows = (
        {"Method": name} | {r.case.condition.partition("/")[0]: brief(r.row()) for r in group}
        for name, group in grouped(results, lambda result: result.label).items()
    )
    _add(page, aligned(rows))


SECTIONS: dict[str, Callable[[Page, Sequence[Result]], None]] = {
    "compare": _compare,
    "feasible": _ellipses,
    "infeasible": _ellipses,
    "robustness": _robustness,
    "ablations": _ablations,
    "gains": _gains,
    "tracks": _tracks,
    "realistic": _tracks,
    "lab": _tracks,
    "switches": _switches,
    "hover": _table,
}
