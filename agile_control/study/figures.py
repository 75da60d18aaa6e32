"""The plots of a study's report."""

from collections.abc import Mapping, Sequence
from typing import Any

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import GREY, Trace
from agile_control.study.results import Result
from agile_control.study.tables import label

ACCELERATION = "peak acceleration [m/s²]"
POSITION = "position RMSE [m]"
# Column of a score, its label, and the published column beside it.
ERRORS = (
    ("position_rmse", POSITION, "published_position_rmse"),
    ("heading_rmse_deg", "heading RMSE [deg]", "published_heading_rmse"),
)
LOG_TICKS = [digit * 10.0**power for power in range(-5, 3) for digit in (1, 3)]
CLAMP = 3.0  # as in the paper's plots of sensitivity


def _label(result: Result) -> str:
    return label(result.labels)


def _layout(x: str, y: str, x_type: str, y_type: str = "linear", **more: Any) -> dict[str, Any]:
    scale = (
        {"tickvals": LOG_TICKS, "tickformat": "~g"} if y_type == "log" else {"rangemode": "tozero"}
    )
    return {
        "xaxis": {"title": {"text": x}, "type": x_type},
        "yaxis": {"title": {"text": y}, "type": y_type, **scale},
        **more,
    }


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def boxes_by_acceleration(page: Page, results: Sequence[Result]) -> None:
    """Position and heading errors of the flights that did not crash, and the published means."""
    for column, title, published in ERRORS:
        traces: list[Trace] = []
        peaks = sorted({peak for result in results for peak in result.by_acceleration()})
        for index, result in enumerate(results):
            flights = [row for row in result.flights() if row["outcome"] == "completed"]
            traces.append(
                {
                    "type": "box",
                    "name": _label(result),
                    "x": [row["acceleration"] for row in flights],
                    "y": [row[column] for row in flights],
                    "text": [row["trajectory"] for row in flights],
                    "marker": {"color": _colour(index), "size": 4},
                    "line": {"width": 1.5},
                }
            )
            if (mean := result.row()[published]) is not None:
                traces.append(
                    {
                        "name": "published",
                        "x": [peaks[0] - 5, peaks[-1] + 5],
                        "y": [mean, mean],
                        "mode": "lines",
                        "line": {"color": _colour(index), "dash": "dot", "width": 1.5},
                    }
                )
        # A heading error can be exactly zero, which no logarithmic axis shows.
        scale = "log" if title == POSITION else "linear"
        layout = _layout(ACCELERATION, title, "linear", scale, boxmode="group")
        layout["xaxis"]["tickvals"] = peaks
        page.plot(f"{title.split()[0].title()} error, without crashes", traces, layout, half=True)


def crash_curves(page: Page, results: Sequence[Result]) -> None:
    """Crash rates against acceleration."""
    traces = []
    for result in results:
        parts = result.by_acceleration()
        rates = [part.row()["crash_percent"] for part in parts.values()]
        counts = [f"{len(part.scores)} flights" for part in parts.values()]
        traces.append({"name": _label(result), "x": list(parts), "y": rates, "text": counts})
    layout = _layout(ACCELERATION, "crashes [%]", "linear", showlegend=True)
    layout["xaxis"]["dtick"], layout["yaxis"]["range"] = 10, [-4, 104]
    page.plot("Crash rate", [trace | {"mode": "lines+markers"} for trace in traces], layout)


def by_condition(page: Page, results: Sequence[Result]) -> None:
    """One method under each condition, beside the published figures."""
    rows, name = [result.row() for result in results], _label(results[0])
    conditions = [row["condition"] for row in rows]

    def marks(name: str, column: str, symbol: str, colour: str) -> Trace:
        marker = {"color": colour, "symbol": symbol, "size": 8}
        values = [row[column] for row in rows]
        return {"name": name, "x": conditions, "y": values, "mode": "markers", "marker": marker}

    means = marks("mean", "position_rmse_mean", "circle", COLOURS[1])
    paper_means, paper_crashes = (
        marks("published", f"published_{column}", "diamond-open", "black")
        for column in ("position_rmse", "crash_percent")
    )
    flights = [flight for result in results for flight in result.flights()]
    box = {
        "type": "box",
        "name": "flights",
        "x": [flight["condition"] for flight in flights],
        "y": [flight["position_rmse"] for flight in flights],
        "text": [flight["trajectory"] for flight in flights],
        "marker": {"size": 3},
        "line": {"width": 1},
    }
    layout = _layout("", POSITION, "category", "log", height=400)
    page.plot(f"{name}: error", [box, means, paper_means], layout, half=True)
    bars = {"type": "bar", "name": "ours", "x": conditions, "y": [r["crash_percent"] for r in rows]}
    layout = _layout("", "crashes [%]", "category", height=400)
    layout["yaxis"]["range"] = [-4, 104]
    page.plot(f"{name}: crashes", [bars, paper_crashes], layout, half=True)


def sensitivity(page: Page, base: Result, sweeps: Mapping[str, Mapping[float, Result]]) -> None:
    """Errors against each gain, both as ratios to those of `base`."""
    swept = "weight" if base.case.config.controller == "nmpc" else "natural frequency"
    for kind in ("position", "heading"):
        column = f"{kind}_rmse_mean"
        traces = []
        for name, points in sweeps.items():
            ratios = sorted({1.0, *points})
            errors = [points.get(ratio, base).row()[column] for ratio in ratios]
            relative = [min(error / (base.row()[column] or 1), CLAMP) for error in errors]
            traces.append({"name": name, "x": ratios, "y": relative, "mode": "lines+markers"})
        layout = _layout(f"{swept} over the baseline's", "RMSE over the baseline's", "log")
        layout["xaxis"]["tickvals"] = sorted({1.0}.union(*sweeps.values()))
        layout["shapes"] = [
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": 1, "y1": 1}
            | {"line": {"color": GREY, "dash": "dot"}}
        ]
        page.plot(f"{_label(base)}: {kind} error, clamped at {CLAMP:g}", traces, layout, half=True)


def latency_curves(page: Page, results: Sequence[Result]) -> None:
    """Error and crashes against the state's delay, a curve for each set of gains."""
    curves: dict[str, list[Result]] = {}
    for result in results:
        curves.setdefault(_label(result), []).append(result)
    for column, title, scale in (
        ("position_rmse_mean", POSITION, "log"),
        ("crash_percent", "crashes [%]", "linear"),
    ):
        traces = [
            {
                "name": name,
                "x": [1000 * point.case.config.simulation.state_delay for point in points],
                "y": [point.row()[column] for point in points],
                "mode": "lines+markers",
                "line": {
                    "color": _colour(name.startswith("DFBC")),
                    "dash": "dot" if "low" in name else "dash" if "high" in name else "solid",
                },
            }
            for name, points in curves.items()
        ]
        layout = _layout("latency [ms]", title, "linear", scale, height=420)
        page.plot(f"Latency and gains: {title.split(' [')[0]}", traces, layout, half=True)
