"""Traces and layouts that the reports share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.page import Page
from agile_control.core.messages import Array

Trace = dict[str, Any]
INK, GREY, RED = "#0f172a", "#94a3b8", "#dc2626"
_POINTS = 8000  # a trace; more would slow the browser
_MOST_BANDS = 100  # of each kind, on a plot
_EPOCH = 1e4  # s; a clock that starts beyond this counts from some date, not from the run


def time_origin(time: Array) -> float:
    """What the reports subtract from stamps, so that times read as in flight.csv or from 0."""
    return float(time[0]) if time[0] > _EPOCH else 0.0


def line(name: str, time: Array, values: NDArray[Any], **style: Any) -> Trace:
    """A time series. A long one keeps the extremes of each stretch, so no spike goes missing."""
    values = np.where(np.isfinite(values), values, np.nan)
    if len(time) > _POINTS:
        width = -(-2 * len(time) // _POINTS)
        blocks = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
        unknown = np.isnan(blocks)
        lowest = np.where(unknown, np.inf, blocks).argmin(axis=1)
        highest = np.where(unknown, -np.inf, blocks).argmax(axis=1)
        rows = np.unique(np.array([lowest, highest]) + np.arange(len(blocks)) * width)
        time, values = time[rows], values[rows]
    return {"name": name, "x": time, "y": values, "mode": "lines", "line": {"width": 1.3, **style}}


def lines(names: Sequence[str], time: Array, vectors: Array) -> list[Trace]:
    """One time series for each column."""
    return [line(name, time, column) for name, column in zip(names, vectors.T, strict=True)]


def thinned(rows: NDArray[Any]) -> NDArray[Any]:
    """Evenly spaced rows, few enough to draw."""
    return rows[:: max(1, -(-len(rows) // _POINTS))].copy()


def axis(title: str, **options: Any) -> dict[str, Any]:
    """An axis with a title."""
    return {"title": {"text": title, "standoff": 8}, **options}


@dataclass
class TimePlots:
    """Plots against time, which zoom together. Each covers `span` and is shaded with `bands`."""

    page: Page
    span: Sequence[float] | None = None
    bands: Sequence[Trace] = ()
    half: bool = False
    hides_zeros: bool = False  # where zero stands for a figure that was not recorded
    origin: float = 0.0  # s, that is taken from the times of lines

    def add(
        self, title: str, unit: str, traces: list[Trace], shapes: Sequence[Trace] = (), **more: Any
    ) -> None:
        """Traces with no data are left out, and so is a plot with none."""
        has_data = np.nan_to_num if self.hides_zeros else np.isfinite
        if traces := [one for one in traces if "type" in one or has_data(one["y"]).any()]:
            layout = {
                "xaxis": {"range": self.span, "ticksuffix": " s"},
                "yaxis": axis(unit),
                "shapes": [*self.bands, *shapes],
                "hovermode": "x unified",
                "showlegend": True,
                "height": 250 if len(traces) > 1 else 190,
            }
            traces = [t if "type" in t else t | {"x": t["x"] - self.origin} for t in traces]
            self.page.plot(title, traces, layout | more, half=self.half, linked=True)


def bands(stretches: Sequence[tuple[float, float]], colour: str, opacity: float) -> list[Trace]:
    """Shading behind the traces, for the longest of these stretches of time."""
    longest = sorted(stretches, key=lambda stretch: stretch[0] - stretch[1])[:_MOST_BANDS]
    look = {"fillcolor": colour, "opacity": opacity, "line": {"width": 0}, "layer": "below"}
    tall = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1}
    return [{**tall, **look, "x0": start, "x1": end} for start, end in longest]


def limits(*values: float) -> list[Trace]:
    """A dashed line across the plot at each value."""
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1}
    style = {"color": RED, "width": 1, "dash": "dash"}
    return [{**across, "y0": value, "y1": value, "line": style} for value in values]


def path(name: str, positions: Array, **style: Any) -> Trace:
    """A path in three dimensions."""
    places = dict(zip("xyz", thinned(positions).T, strict=True))
    return {"name": name, **places, "mode": "lines", "line": {"width": 4, **style}}


def reference_path(positions: Array) -> Trace:
    """The `path` that was asked for."""
    return path("reference", positions, color=INK, dash="dot", width=2)


def add_paths(page: Page, paths: Sequence[Trace]) -> None:
    """Show paths in three dimensions and, since that needs WebGL, from above as well."""
    if paths := [trace for trace in paths if np.isfinite(trace["x"]).any()]:
        solid = [trace | {"type": "scatter3d"} for trace in paths]
        page.plot("Path against the reference", solid, _scene_layout(paths), half=True)
        layout = {"xaxis": axis("x [m]"), "yaxis": axis("y [m]", scaleanchor="x"), "height": 430}
        page.plot("From above", [_from_above(trace) for trace in paths], layout, half=True)


def _from_above(trace: Trace) -> Trace:
    style = {"width": 1.6, **{k: v for k, v in trace["line"].items() if isinstance(v, str)}}
    return {"name": trace["name"], "x": trace["x"], "y": trace["y"], "mode": "lines", "line": style}


def _scene_layout(paths: Sequence[Trace]) -> dict[str, Any]:
    """Equal scales on the three axes, and depth enough for a flat path."""
    points = np.concatenate([np.column_stack([trace[a] for a in "xyz"]) for trace in paths])
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 3))
    size = np.maximum(high - low, max(0.25 * (high - low).max(), 0.5)) * 1.08
    grid = {"nticks": 5, "zeroline": False, "showbackground": True, "backgroundcolor": "#f5f7fa"}
    scene: dict[str, Any] = {
        f"{name}axis": axis(f"{name} [m]", range=[middle - width / 2, middle + width / 2], **grid)
        for name, middle, width in zip("xyz", (low + high) / 2, size, strict=True)
    }
    scene["aspectratio"] = dict(zip("xyz", 2 * size / np.linalg.norm(size), strict=True))
    scene["camera"] = {"eye": {"x": -1.4, "y": -1.85, "z": 1.15}, "center": {"z": -0.2}}
    return {"scene": scene, "height": 430, "margin": {"l": 0, "r": 0, "t": 30, "b": 0}}
