"""A study's report.html."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter as by
from pathlib import Path
from typing import Any

from agile_control.analysis.page import Page
from agile_control.config.vehicle import VehicleConfig
from agile_control.study import figures, findings, paired, published
from agile_control.study.results import Row, acceleration_rows, case_rows, grouped, pooled
from agile_control.study.tables import add_table, aligned, brief, label, number, table

TONES = {"relieved": "bad", "error": "bad"}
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


def write(path: Path, flights: Sequence[Row], summary: dict[str, Any]) -> None:
    """The findings first, then each suite's table and plots."""
    suites = grouped(flights, by("suite"))
    thinned = f" · 1 in {summary['every']} trajectories" if (summary["every"] or 1) > 1 else ""
    page = Page(
        f"Study: {', '.join(suites)}",
        f"{summary['preset']} preset · seed {summary['seed']}{thinned} ·"
        f" agile-control {summary['release']} ({summary['code']})",
    )
    counts = Counter(map(by("outcome"), flights))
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
    config = summary["config"]
    is_ours = VehicleConfig.model_validate(config["vehicle"]) != VehicleConfig()
    caveats = {
        "This is not the paper's vehicle. Published figures, and the split into feasible and"
        " infeasible, are for that one.": is_ours and suites.keys() - {"compare"},
        "Every suite was flown in the lab world. The paper's simulation was an ideal one.": (
            config["simulation"]["world"] == "lab" and suites.keys() - {"compare", "lab"}
        ),
        "Even with no condition, the simulated vehicle differs from its file: plant sets"
        f" {', '.join(config['plant'])}.": config["plant"],
    }
    for caveat in filter(caveats.get, caveats):
        page.remarks([(caveat, "warn")])
    if tested := findings.tested(summary["findings"]):
        page.heading("The paper's findings")
        page.remarks((f"{text}.", "good" if held else "warn") for text, held in tested.items())
    if summary["paired"]:
        paired.add_section(page, summary["paired"])
    for suite, group in suites.items():
        page.heading(suite.capitalize())
        if suite == "feasibility":
            _feasibility(page, summary["feasibility"])
            continue
        page.paragraph(INTRODUCTIONS[suite])
        for part in (*PARTS[suite], _lost_flights):
            part(page, group)
    page.write(path)


def _table(page: Page, flights: Sequence[Row], folded: str = "") -> None:
    add_table(page, table(case_rows(flights)), folded)


def _lost_flights(page: Page, flights: Sequence[Row]) -> None:
    columns = ("condition", "controller", "inner_loop", "trajectory", "seed", "outcome", "reason")
    if lost := [by(*columns)(row) for row in flights if row["outcome"] != "completed"]:
        page.table(columns, lost, folded=f"Flights that were not completed: {len(lost)}")


def _by_acceleration(page: Page, flights: Sequence[Row]) -> None:
    figures.by_acceleration(page, flights)
    add_table(page, table(acceleration_rows(flights)), folded="By acceleration")


def _feasibility(page: Page, verdicts: Sequence[Row]) -> None:
    differing = sum(row["feasible"] != row["published_feasible"] for row in verdicts)
    page.paragraph(
        "The paper's NMPC flies each ellipse with no upper thrust limit. A cell gives the peak"
        " rotor thrust in newtons, and ✓ if this vehicle has it. Brackets give the paper's verdict"
        f" where it differs, which it does for {differing} of {len(verdicts)}."
    )
    marks, cells = {True: "✓", False: "✗"}, {}
    for row in verdicts:
        ours, theirs = marks[row["feasible"]], marks[row["published_feasible"]]
        cell = ours + number(row["peak_thrust"], 1) + (f"({theirs})" if ours != theirs else "")
        cells[published.ELLIPSES[row["trajectory"]]] = cell
    columns = [(n, speed) for n in published.ELLIPTICITIES for speed in published.SPEEDS]
    for plane in published.PLANES:
        rows = [
            [f"a={peak}", *(cells.get(published.Ellipse(plane, *at, peak), "") for at in columns)]
            for peak in published.ACCELERATIONS
        ]
        page.table([plane.capitalize(), *(f"n={n} v={speed}" for n, speed in columns)], rows)


def _robustness(page: Page, flights: Sequence[Row]) -> None:
    for group in grouped(flights, label).values():
        figures.by_condition(page, group)
    for group in grouped(flights, by("inner_loop")).values():
        _table(page, group)


def _ablations(page: Page, flights: Sequence[Row]) -> None:
    for references, group in grouped(flights, by("references")).items():
        page.paragraph(f"On the {references}:")
        _table(page, group)
        if references == "infeasible ellipses":
            figures.crash_curves(page, group)


def _by_track(page: Page, flights: Sequence[Row]) -> None:
    rows = []
    for spec, group in grouped(flights, by("trajectory")).items():
        row = {"Track": spec.removeprefix("track:"), "Speed [m/s]": number(group[0]["speed"], 1)}
        row["Acceleration [m/s²]"] = number(group[0]["acceleration"], 1)
        row |= {f"{name} [m]": brief(pooled(some)) for name, some in grouped(group, label).items()}
        real = published.FIGURES["real_tracks"].get(row["Track"], {})
        row |= {f"published {name.upper()}+INDI": number(error) for name, error in real.items()}
        rows.append(row)
    add_table(page, aligned(rows))


def _switches(page: Page, flights: Sequence[Row]) -> None:
    rows = (
        {"Method": name} | {row["condition"].partition("/")[0]: brief(row) for row in group}
        for name, group in grouped(case_rows(flights), label).items()
    )
    add_table(page, aligned(rows))


PARTS: dict[str, Sequence[Callable[[Page, Sequence[Row]], None]]] = {
    "compare": (_table, figures.by_seed),
    **dict.fromkeys(("feasible", "infeasible"), (_table, _by_acceleration)),
    "robustness": (_robustness,),
    "ablations": (_ablations,),
    "gains": (figures.gains, partial(_table, folded="Every setting")),
    **dict.fromkeys(("tracks", "realistic", "lab"), (_table, _by_track)),
    "switches": (_switches,),
    "hover": (_table,),
}
