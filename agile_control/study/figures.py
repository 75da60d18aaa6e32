"""The plots of a study's report. Each is some rows, with a trace for each group of them."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import INK, Trace, axis
from agile_control.study.results import Result, acceleration_rows, grouped
from agile_control.study.tables import Row, label, short_names

_TICKS = [digit * 10.0**power for power in range(-5, 3) for digit in (1, 2, 5)]
ACCELERATION = axis("peak acceleration [m/s²]", tickvals=list(range(10, 70, 10)))
POSITION = axis("position RMSE [m]", type="log", tickvals=_TICKS, tickformat="~g")
# A heading error can be exactly zero, which no logarithmic axis shows.
HEADING = axis("heading RMSE [deg]", rangemode="tozero")
CRASHES = axis("crashes [%]", range=[-4, 104])
CLAMP = 3.0  # as in the paper's plots of sensitivity
_BOX = {"type": "box", "line": {"width": 1.2}}


def _traces(rows: Iterable[Row], x: str, y: str, **style: Any) -> list[Trace]:
    """One for each `name` that the rows give, or else for each method."""
    return [
        {
            "name": name,
            "x": [row[x] for row in group],
            "y": [row[y] for row in group],
            "hovertext": [row.get("trajectory") or f"{row['flights']} flights" for row in group],
            "mode": "lines+markers",
            **style,
        }
        for name, group in grouped(rows, lambda row: row.get("name") or label(row)).items()
    ]


def _add(page: Page, title: str, traces: list[Trace], x: Row, y: Row, **layout: Any) -> None:
    page.plot(title, traces, {"xaxis": x, "yaxis": y, "showlegend": True, **layout}, half=True)


def by_acceleration(page: Page, results: Sequence[Result]) -> None:
    """The errors of the flights that did not crash beside the published means, and the crashes."""
    flights = [row for one in results for row in one.flights() if row["outcome"] == "completed"]
    colours = dict(zip((result.label for result in results), cycle(COLOURS)))
    ends = [result.row() | {"acceleration": end} for result in results for end in (5, 65)]
    for kind, unit, y in (("position", "", POSITION), ("heading", "_deg", HEADING)):
        traces = _traces(flights, "acceleration", f"{kind}_rmse{unit}", **_BOX)
        traces = [box | {"marker": {"color": colours[box["name"]], "size": 4}} for box in traces]
        for mean in _traces(ends, "acceleration", f"published_{kind}_rmse", mode="lines"):
            line = {"color": colours[mean["name"]], "dash": "dot", "width": 1.5}
            traces += [mean | {"name": "published", "line": line}] * (None not in mean["y"])
        title = f"{kind.title()} error, without crashes"
        _add(page, title, traces, ACCELERATION, y, boxmode="group")
    crash_curves(page, results)


def crash_curves(page: Page, results: Sequence[Result]) -> None:
    """Crash rates against acceleration."""
    traces = _traces(acceleration_rows(results), "acceleration", "crash_percent")
    _add(page, "Crash rate", traces, ACCELERATION, CRASHES)


def by_condition(page: Page, results: Sequence[Result]) -> None:
    """One method under each condition, beside the published figures."""
    rows, method = [result.row() for result in results], results[0].label
    flights = [flight for result in results for flight in result.flights()]
    marker = {"color": INK, "symbol": "diamond-open", "size": 8}
    published = {"name": "published", "mode": "markers", "marker": marker}
    errors = _traces(flights, "condition", "position_rmse", name="flights", **_BOX)
    errors += _traces(rows, "condition", "position_rmse_mean", name="mean", mode="markers")
    errors += _traces(rows, "condition", "published_position_rmse", **published)
    crashes = _traces(rows, "condition", "crash_percent", name="ours", type="bar")
    crashes += _traces(rows, "condition", "published_crash_percent", **published)
    for title, traces, y in (("error", errors, POSITION), ("crashes", crashes, CRASHES)):
        _add(page, f"{method}: {title}", traces, {"type": "category"}, y, height=400)


def by_seed(page: Page, results: Sequence[Result]) -> None:
    """Each completed flight's error, with a line across the controllers for each seed."""
    flights = [row for one in results for row in one.flights() if row["outcome"] == "completed"]
    names = short_names(result.case.config.controller for result in results)
    for row in flights:
        row |= {"name": f"seed {row['seed']}", "short": names[row["controller"]]}
    settings = grouped(flights, lambda row: "{trajectory}, {condition}, {inner_loop}".format(**row))
    for setting, rows in settings.items():
        traces = _traces(rows, "short", "position_rmse", line={"width": 1})
        y, is_told = axis("position RMSE [m]", rangemode="tozero"), len(traces) <= len(COLOURS)
        _add(page, f"Error by seed; {setting}", traces, {}, y, showlegend=is_told)


def gains(page: Page, results: Sequence[Result]) -> None:
    """Errors against each gain, both as ratios to the baseline's, and against the state's delay."""
    for group in grouped(results, lambda result: result.method).values():
        for base in (result for result in group if result.case.condition == "baseline"):
            _sensitivity(page, base, [result for result in group if "*" in result.case.condition])
    rows = [
        result.row() | {"delay": 1000 * result.case.config.simulation.state_delay}
        for result in results
        if "*" not in result.case.condition
    ]
    for column, y in (("position_rmse_mean", POSITION), ("crash_percent", CRASHES)):
        title, traces = f"Latency and gains: {y['title']['text']}", _traces(rows, "delay", column)
        _add(page, title, traces, axis("latency [ms]"), y, height=420)


def _sensitivity(page: Page, base: Result, sweeps: Sequence[Result]) -> None:
    rows, usual = list[Row](), base.row()
    for result in sweeps:
        name, _, ratio = result.case.condition.partition("/")[2].partition("*")
        rows.append(result.row() | {"name": name, "ratio": float(ratio)})
    rows += [usual | {"name": name, "ratio": 1.0} for name in grouped(rows, lambda r: r["name"])]
    rows.sort(key=lambda row: row["ratio"])
    ratios = sorted({row["ratio"] for row in rows})
    swept = "weight" if base.case.config.controller == "nmpc" else "natural frequency"
    x = axis(f"{swept} over the baseline's", type="log", tickvals=ratios)
    for kind in ("position", "heading") if sweeps else ():
        traces = _traces(rows, "ratio", column := f"{kind}_rmse_mean")
        for trace in traces:
            trace["y"] = [min(error / (usual[column] or 1), CLAMP) for error in trace["y"]]
        y = axis("RMSE over the baseline's", rangemode="tozero")
        _add(page, f"{base.label}: {kind} error, clamped at {CLAMP:g}", traces, x, y)
