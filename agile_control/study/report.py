"""A study's report.html."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from agile_control.analysis.page import Page
from agile_control.config.vehicle import VehicleConfig
from agile_control.study import figures, published
from agile_control.study.figures import label
from agile_control.study.results import Result, Row, mean

Key = TypeVar("Key", bound=Hashable)
TONES = {"held": "good", "not held": "warn"}
INTRODUCTIONS = {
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
    "switches": "Mean position RMSE [m], and any crashes, with one feature switched at a time.",
    "hover": "Hovering under the realistic condition; calm is the same with no wind.",
}


def write(path: Path, results: Sequence[Result], summary: dict[str, Any]) -> None:
    """The findings first, then each suite's table and plots."""
    suites = _grouped(results, lambda result: result.case.suite)
    thinned = f" · 1 in {summary['every']} trajectories" if (summary["every"] or 1) > 1 else ""
    page = Page(
        f"Study: {', '.join(suites)}",
        f"{summary['preset']} preset · seed {summary['seed']}{thinned} ·"
        f" agile-control {summary['release']} ({summary['code']})",
    )
    scores = [score for result in results for score in result.scores]
    errors = sum(score.outcome == "error" for score in scores)
    page.tiles(
        [
            ("flights in the tables", str(len(scores)), ""),
            ("crashed", str(sum(score.crashed for score in scores) - errors), ""),
            ("failed with an error", str(errors), "bad" if errors else ""),
        ]
    )
    page.paragraph(
        "Errors are RMSE over a flight. A crash counts as 5 m and 90° unless a column says"
        " otherwise. Published figures are from Sun et al., IEEE T-RO 2022; those marked * leave"
        " crashes out, and those marked (real) are from real flights."
    )
    if VehicleConfig.model_validate(summary["config"]["vehicle"]) != VehicleConfig():
        caveat = "This is not the paper's vehicle. Published figures, and the split into feasible"
        page.remarks([(f"{caveat} and infeasible, are for that one.", "warn")])
    if summary["config"]["simulation"]["world"] == "lab":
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
    for suite, group in suites.items():
        page.heading(suite.capitalize())
        if suite == "feasibility":
            _feasibility(page, summary["feasibility"])
            continue
        page.paragraph(INTRODUCTIONS[suite])
        SECTIONS[suite](page, group)
        _crash_list(page, group)
    page.write(path)


def _grouped(results: Iterable[Result], key: Callable[[Result], Key]) -> dict[Key, list[Result]]:
    groups: dict[Key, list[Result]] = {}
    for result in results:
        groups.setdefault(key(result), []).append(result)
    return groups


def _number(value: float | None, decimals: int = 3) -> str:
    if value is None:
        return "–"
    return f"{value:.{decimals + (0 < value < 10 ** (1 - decimals) and decimals > 1)}f}"


def _table(page: Page, results: Sequence[Result], folded: str = "") -> None:
    def cells(result: Result) -> list[Any]:
        row = result.row()
        remark = {"real flight": " (real)", "simulation, without crashes": "*"}
        return [
            row["condition"].partition("/")[0],
            label(result),
            row["flights"],
            f"{_number(row['position_rmse_mean'])} ± {_number(row['position_rmse_sd'])}",
            _number(row["position_rmse_without_crashes"]),
            _number(row["published_position_rmse"]) + remark.get(row["published_from"], ""),
            _number(row["heading_rmse_mean"], 1),
            _number(row["published_heading_rmse"], 1),
            _number(row["crash_percent"], 1),
            _number(row["published_crash_percent"], 1),
        ]

    header = ["Condition", "Method", "Flights", "Position [m]", "without crashes", "published"]
    header += ["Heading [deg]", "published", "Crashes [%]", "published"]
    page.table(header, map(cells, results), folded)


def _crash_list(page: Page, results: Sequence[Result]) -> None:
    crashes = [
        [
            row["condition"],
            result.method,
            row["trajectory"],
            row["seed"],
            row["outcome"],
            row["reason"],
        ]
        for result in results
        for row in result.flights()
        if row["outcome"] != "completed"
    ]
    if crashes:
        header = ["Condition", "Method", "Trajectory", "Seed", "Outcome", "Reason"]
        page.table(header, crashes, folded=f"Flights that did not finish: {len(crashes)}")


def _ellipses(page: Page, results: Sequence[Result]) -> None:
    _table(page, results)
    figures.boxes_by_acceleration(page, results)
    figures.crash_curves(page, results)
    header = ["Method", "Acceleration [m/s²]", "Flights", "Position [m]", "without crashes"]
    columns = ("position_rmse_mean", "position_rmse_without_crashes")
    page.table(
        [*header, "Heading [deg]", "Crashes [%]"],
        (
            [label(result), peak, row["flights"], *(_number(row[name]) for name in columns)]
            + [_number(row[name], 1) for name in ("heading_rmse_mean", "crash_percent")]
            for result in results
            for peak, part in result.by_acceleration().items()
            for row in [part.row()]
        ),
        folded="By acceleration",
    )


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
        cell = f"{marks[ours]}{_number(row['peak_thrust'], 1)}"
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
    for group in _grouped(results, lambda result: result.method).values():
        figures.by_condition(page, group)
    for group in _grouped(results, lambda result: result.case.config.inner_loop).values():
        _table(page, group)


def _ablations(page: Page, results: Sequence[Result]) -> None:
    for references, group in _grouped(results, lambda result: result.case.references).items():
        page.paragraph(f"On the {references}:")
        _table(page, group)
        if references == "infeasible ellipses":
            figures.crash_curves(page, group)


def _gains(page: Page, results: Sequence[Result]) -> None:
    for group in _grouped(results, lambda result: result.method).values():
        sweeps: dict[str, dict[float, Result]] = {}
        for result in group:
            name, _, ratio = result.case.condition.partition("/")[2].partition("*")
            if ratio:
                sweeps.setdefault(name, {})[float(ratio)] = result
        for base in (result for result in group if sweeps and result.case.condition == "baseline"):
            figures.sensitivity(page, base, sweeps)
    figures.latency_curves(page, [result for result in results if "*" not in result.case.condition])
    _table(page, results, folded="Every setting")


def _tracks(page: Page, results: Sequence[Result]) -> None:
    _table(page, results)
    methods = list(dict.fromkeys(map(label, results)))
    tracks: dict[tuple[str, float, float], dict[str, list[float]]] = {}
    for result in results:
        for row in result.flights():
            track = (row["trajectory"].removeprefix("track:"), row["speed"], row["acceleration"])
            tracks.setdefault(track, {}).setdefault(label(result), []).append(row["position_rmse"])
    real = published.figures()["real_tracks"]
    header = ["Track", "Speed [m/s]", "Acceleration [m/s²]", *(f"{name} [m]" for name in methods)]
    page.table(
        [*header, "published NMPC+INDI", "published DFBC+INDI"],
        (
            [track[0], *(_number(peak, 1) for peak in track[1:])]
            + [_number(mean(errors.get(name, ()))) for name in methods]
            + [_number(real.get(track[0], {}).get(name)) for name in ("nmpc", "dfbc")]
            for track, errors in tracks.items()
        ),
    )


def _switches(page: Page, results: Sequence[Result]) -> None:
    conditions = list(_grouped(results, lambda result: result.case.condition.partition("/")[0]))
    rows = []
    for name, group in _grouped(results, label).items():
        cells = dict.fromkeys(conditions, "")
        for result in group:
            crashes = sum(score.crashed for score in result.scores)
            cells[result.case.condition.partition("/")[0]] = _number(
                result.row()["position_rmse_mean"]
            ) + f" ({crashes} of {len(result.scores)})" * bool(crashes)
        rows.append([name, *cells.values()])
    page.table(["Method", *conditions], rows)


def _hover(page: Page, results: Sequence[Result]) -> None:
    page.table(
        ["Condition", "Method", "Rotor commands, RMS about their mean [rad/s]", "Position [m]"],
        (
            [row["condition"].partition("/")[0], label(result), _number(row["command_rms_mean"], 1)]
            + [_number(row["position_rmse_mean"])]
            for result in sorted(results, key=lambda result: result.case.condition[0])
            for row in [result.row()]
        ),
    )


SECTIONS: dict[str, Callable[[Page, Sequence[Result]], None]] = {
    "feasible": _ellipses,
    "infeasible": _ellipses,
    "robustness": _robustness,
    "ablations": _ablations,
    "gains": _gains,
    "tracks": _tracks,
    "realistic": _tracks,
    "lab": _tracks,
    "switches": _switches,
    "hover": _hover,
}
