"""The plots of a study's report. Each is some rows, with a trace for each group of them."""

from collections.abc import Iterable, Sequence
from itertools import cycle
from operator import itemgetter as by
from typing import Any

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import INK, Trace, axis
from agile_control.study.results import Row, acceleration_rows, case_rows, completed, grouped
from agile_control.study.tables import label, short_names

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


def by_acceleration(page: Page, flights: Sequence[Row]) -> None:
    """The errors of the flights that did not crash beside the published means, and the crashes."""
    colours = dict(zip(grouped(flights, label), cycle(COLOURS)))
    ends = [row | {"acceleration": end} for row in case_rows(flights) for end in (5, 65)]
    for kind, unit, y in (("position", "", POSITION), ("heading", "_deg", HEADING)):
        traces = _traces(completed(flights), "acceleration", f"{kind}_rmse{unit}", **_BOX)
        traces = [box | {"marker": {"color": colours[box["name"]], "size": 4}} for box in traces]
        for mean in _traces(ends, "acceleration", f"published_{kind}_rmse", mode="lines"):
            line = {"color": colours[mean["name"]], "dash": "dot", "width": 1.5}
            traces += [mean | {"name": "published", "line": line}] * (None not in mean["y"])
        title = f"{kind.title()} error, without crashes"
        _add(page, title, traces, ACCELERATION, y, boxmode="group")
    crash_curves(page, flights)


def crash_curves(page: Page, flights: Sequence[Row]) -> None:
    """Crash rates against acceleration."""
    traces = _traces(acceleration_rows(flights), "acceleration", "crash_percent")
    _add(page, "Crash rate", traces, ACCELERATION, CRASHES)


def by_condition(page: Page, flights: Sequence[Row]) -> None:
    """One method under each condition, beside the published figures."""
    rows, method = case_rows(flights), label(flights[0])
    marker = {"color": INK, "symbol": "diamond-open", "size": 8}
    published = {"name": "published", "mode": "markers", "marker": marker}
    errors = _traces(flights, "condition", "position_rmse", name="flights", **_BOX)
    errors += _traces(rows, "condition", "position_rmse_mean", name="mean", mode="markers")
    errors += _traces(rows, "condition", "published_position_rmse", **published)
    crashes = _traces(rows, "condition", "crash_percent", name="ours", type="bar")
    crashes += _traces(rows, "condition", "published_crash_percent", **published)
    for title, traces, y in (("error", errors, POSITION), ("crashes", crashes, CRASHES)):
        _add(page, f"{method}: {title}", traces, {"type": "category"}, y, height=400)


def by_seed(page: Page, flights: Sequence[Row]) -> None:
    """Each completed flight's error, with a line across the controllers for each seed."""
    names = short_names(row["controller"] for row in flights)
    flights = [
        row | {"name": f"seed {row['seed']}", "short": names[row["controller"]]}
        for row in completed(flights)
    ]
    settings = grouped(flights, lambda row: "{trajectory}, {condition}, {inner_loop}".format(**row))
    for setting, rows in settings.items():
        traces = _traces(rows, "short", "position_rmse", line={"width": 1})
        y, is_told = axis("position RMSE [m]", rangemode="tozero"), len(traces) <= len(COLOURS)
        _add(page, f"Error by seed; {setting}", traces, {}, y, showlegend=is_told)


def gains(page: Page, flights: Sequence[Row]) -> None:
    """Errors against each gain, both as ratios to the baseline's, and against the state's delay."""
    rows = case_rows(flights, "state_delay")
    for group in grouped(rows, by("controller", "inner_loop")).values():
        sweeps = [row for row in group if "*" in row["condition"]]
        for usual in (row for row in group if sweeps and row["condition"] == "baseline"):
            _sensitivity(page, usual, sweeps)
    rows = [
        row | {"delay": 1e3 * row["state_delay"]} for row in rows if "*" not in row["condition"]
    ]
    for column, y in (("position_rmse_mean", POSITION), ("crash_percent", CRASHES)):
        title, traces = f"Latency and gains: {y['title']['text']}", _traces(rows, "delay", column)
        _add(page, title, traces, axis("latency [ms]"), y, height=420)


def _sensitivity(page: Page, usual: Row, sweeps: Sequence[Row]) -> None:
    rows = []
    for row in sweeps:
        name, _, ratio = row["condition"].partition("/")[2].partition("*")
        rows.append(row | {"name": name, "ratio": float(ratio)})
    rows += [usual | {"name": name, "ratio": 1.0} for name in grouped(rows, by("name"))]
    rows.sort(key=by("ratio"))
    ratios = sorted({row["ratio"] for row in rows})
    swept = "weight" if usual["controller"] == "nmpc" else "natural frequency"
    x = axis(f"{swept} over the baseline's", type="log", tickvals=ratios)
    for kind in ("position", "heading"):
        traces = _traces(rows, "ratio", column := f"{kind}_rmse_mean")
        for trace in traces:
            trace["y"] = [min(error / (usual[column] or 1), CLAMP) for error in trace["y"]]
        y = axis("RMSE over the baseline's", rangemode="tozero")
        _add(page, f"{label(usual)}: {kind} error, clamped at {CLAMP:g}", traces, x, y)
