"""The plots of a study's report."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import Trace
from agile_control.study.results import Result, grouped
from agile_control.study.tables import short_names

ACCELERATION = "peak acceleration [m/s²]"
POSITION = "position RMSE [m]"
# Column of a score, its label, and the published column beside it.
ERRORS = (
    ("position_rmse", POSITION, "published_position_rmse"),
    ("heading_rmse_deg", "heading RMSE [deg]", "published_heading_rmse"),
)
LOG_TICKS = [digit * 10.0**power for power in range(-5, 3) for digit in (1, 2, 5)]
CLAMP = 3.0  # as in the paper's plots of sensitivity


def _layout(x: str, y: str, x_type: str, y_type: str = "linear", **more: Any) -> dict[str, Any]:
    scale = (
        {"tickvals": LOG_TICKS, "tickformat": "~g"} if y_type == "log" else {"rangemode": "tozero"}
    )
    return {
        "xaxis": {"title": {"text": x}, "type": x_type},
        "yaxis": {"title": {"text": y}, "type": y_type, **scale},
        **more,
    }


def boxes_by_acceleration(page: Page, results: Sequence[Result]) -> None:
    """Position and heading errors of the flights that did not crash, and the published means."""
    for column, title, published in ERRORS:
        traces: list[Trace] = []
        peaks = sorted({peak for result in results for peak in result.by_acceleration()})
        for colour, result in zip(cycle(COLOURS), results):
            flights = [row for row in result.flights() if row["outcome"] == "completed"]
            traces.append(
                {
                    "type": "box",
                    "name": result.label,
                    "x": [row["acceleration"] for row in flights],
                    "y": [row[column] for row in flights],
                    "text": [row["trajectory"] for row in flights],
                    "marker": {"color": colour, "size": 4},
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
                        "line": {"color": colour, "dash": "dot", "width": 1.5},
                    }
                )
        # A heading error can be exactly zero, which no logarithmic axis shows.
        scale = "log" if title == POSITION else "linear"
        layout = _layout(ACCELERATION, title, "linear", scale, boxmode="group")
        layout["xaxis"]["tickvals"] = peaks
        page.plot(f"{title.split()[0].title()} error, without crashes", traces, layout, half=True)


def _curves(curves: Mapping[str, Mapping[Any, Result]], column: str) -> list[Trace]:
    """For each name, a column of its results against their keys."""
    return [
        {
            "name": name,
            "x": list(points),
            "y": [point.row()[column] for point in points.values()],
            "text": [f"{len(point.scores)} flights" for point in points.values()],
            "mode": "lines+markers",
        }
        for name, points in curves.items()
    ]


def crash_curves(page: Page, results: Sequence[Result]) -> None:
    """Crash rates against acceleration."""
    curves = {result.label: result.by_acceleration() for result in results}
    layout = _layout(ACCELERATION, "crashes [%]", "linear", showlegend=True)
    layout["xaxis"]["dtick"], layout["yaxis"]["range"] = 10, [-4, 104]
    page.plot("Crash rate", _curves(curves, "crash_percent"), layout)


def by_condition(page: Page, results: Sequence[Result]) -> None:
    """One method under each condition, beside the published figures."""
    rows, name = [result.row() for result in results], results[0].label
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


def by_seed(page: Page, results: Sequence[Result]) -> None:
    """Each completed flight's error, with a line across the controllers for each seed."""
    flights = [row for result in results for row in result.flights()]
    names = short_names(row["controller"] for row in flights)
    settings = grouped(
        flights, lambda row: (row["trajectory"], row["condition"], row["inner_loop"])
    )
    for setting, rows in settings.items():
        traces: list[Trace] = [
            {
                "name": f"seed {seed}",
                "x": [names[row["controller"]] for row in own],
                "y": [r["position_rmse"] if r["outcome"] == "completed" else None for r in own],
                "mode": "lines+markers",
                "line": {"width": 1},
            }
            for seed, own in grouped(rows, lambda row: row["seed"]).items()
        ]
        layout = _layout("", POSITION, "-", showlegend=len(traces) <= len(COLOURS))
        page.plot(f"Error by seed; {', '.join(setting)}", traces, layout, half=True)


def sensitivity(page: Page, base: Result, sweeps: Mapping[str, Mapping[float, Result]]) -> None:
    """Errors against each gain, both as ratios to those of `base`."""
    swept = "weight" if base.case.config.controller == "nmpc" else "natural frequency"
    curves = {name: dict(sorted({1.0: base, **sweep}.items())) for name, sweep in sweeps.items()}
    layout = _layout(f"{swept} over the baseline's", "RMSE over the baseline's", "log")
    layout["xaxis"]["tickvals"] = sorted({1.0}.union(*sweeps.values()))
    for kind in ("position", "heading"):
        traces = _curves(curves, column := f"{kind}_rmse_mean")
        for trace in traces:
            trace["y"] = [min(error / (base.row()[column] or 1), CLAMP) for error in trace["y"]]
        page.plot(f"{base.label}: {kind} error, clamped at {CLAMP:g}", traces, layout, half=True)


def latency_curves(page: Page, results: Sequence[Result]) -> None:
    """Error and crashes against the state's delay, a curve for each set of gains."""
    curves: dict[str, dict[float, Result]] = {}
    for result in results:
        delay = 1000 * result.case.config.simulation.state_delay
        curves.setdefault(result.label, {})[delay] = result
    for column, title, scale in (
        ("position_rmse_mean", POSITION, "log"),
        ("crash_percent", "crashes [%]", "linear"),
    ):
        layout = _layout("latency [ms]", title, "linear", scale, height=420)
        page.plot(f"Latency and gains: {title}", _curves(curves, column), layout, half=True)
