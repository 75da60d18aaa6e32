"""A report's plot, given in plotly's terms, drawn for print by matplotlib."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from agile_control.analysis.page import COLOURS, Plot
from agile_control.errors import InputError

Spec = Mapping[str, Any]
_STYLE: Any = {
    "font.size": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e9edf2",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse matplotlib's usual Type 3 fonts
    "svg.fonttype": "none",
    "text.parse_math": False,  # a user's $ is a dollar
}
_POINTS = 0.65  # of print, for a pixel on the screen
_DASHES = {"dash": "--", "dot": ":"}
_LETTERS = 6.5  # in a centimetre


def save(plot: Plot, path: Path, width: float) -> None:
    """In the format of the suffix, `width` centimetres wide. The caption is left to the paper."""
    layout, is_solid = plot.layout, "scene" in plot.layout
    with matplotlib.rc_context(_STYLE):
        letters = int(width * _LETTERS)
        height = layout.get("height", 340) * _POINTS / 72 * 0.7 + 0.5
        figure = Figure((width / 2.54, height), layout="compressed")
        axes: Any = figure.add_subplot(projection="3d" if is_solid else None)
        axes.set_anchor("N")
        legend, colours = dict[str, Any](), cycle(COLOURS)
        for trace in plot.traces:
            look = {**trace.get("marker", {}), **trace.get("line", {})}
            colour = look["color"] if isinstance(look.get("color"), str) else next(colours)
            if (kind := trace.get("type", "scatter")) not in _TRACES:
                raise InputError(f"{plot.title}: a trace of the type {kind} cannot be drawn")
            drawn = _TRACES[kind](axes, trace, colour, plot)
            if drawn and trace.get("name") and trace.get("showlegend", True):
                legend.setdefault(trace["name"], drawn)
        for shape in layout.get("shapes", ()):
            _shape(axes, shape)
        _set_axes(axes, plot, letters)
        if len(legend) > 1 and layout.get("showlegend", True):
            columns = max(1, letters // (max(map(len, legend)) + 6))
            place: Any = {"loc": "outside upper center", "columnspacing": 1, "handlelength": 1.5}
            figure.legend(list(legend.values()), list(legend), ncols=columns, **place)
        # Axes of equal scales leave part of the figure empty, and may push a label out of it.
        crop = "tight" if is_solid or "scaleanchor" in layout.get("yaxis", {}) else None
        labels = [*figure.legends, axes.zaxis.label] if is_solid else None
        figure.savefig(path, bbox_inches=crop, bbox_extra_artists=labels)


def _set_axes(axes: Any, plot: Plot, letters: int) -> None:
    layout = plot.layout.get("scene", plot.layout)
    for name in "xyz" if "scene" in plot.layout else "xy":
        given, axis = layout.get(f"{name}axis", {}), getattr(axes, f"{name}axis")
        label = given.get("title", {}).get("text", "time [s]" if "ticksuffix" in given else "")
        if name == "y" and label and "ticksuffix" in layout.get("xaxis", {}):
            # On the page, the caption names the quantity, and the axis only its unit.
            label = textwrap.fill(f"{plot.title.split(';')[0]} [{label}]", 26)
        axis.set_label_text(label)
        if given.get("type") == "log":
            axes.set(**{f"{name}scale": "log"})
            axis.set(major_formatter="{x:g}", minor_formatter="")
        low, high = given.get("range") or getattr(axes, f"get_{name}lim")()
        if "tickvals" in given:
            texts = [textwrap.fill(text, letters // 2) for text in given.get("ticktext", ())]
            axis.set_ticks(given["tickvals"], texts or None)
        low = min(low, 0) if given.get("rangemode") == "tozero" else low
        axes.set(**{f"{name}lim": (low, high)})
        axis.set_inverted(given.get("autorange") == "reversed" or low > high)
        if given.get("type") == "category" and name == "x":
            axis.set_tick_params(labelrotation=90)
        if "scaleanchor" in given:
            axes.set_aspect("equal", "box")
        if "aspectratio" in layout:
            axes.locator_params(name, nbins=round(1 + 2.5 * layout["aspectratio"][name]))
    if "aspectratio" in layout:
        axes.set_box_aspect([layout["aspectratio"][name] for name in "xyz"], zoom=0.9)


def _scatter(axes: Any, trace: Spec, colour: str, _: Plot) -> Any:
    mode, line, marker = trace.get("mode", "lines"), trace.get("line", {}), trace.get("marker", {})
    places = [_values(trace[name]) for name in "xyz" if name in trace]
    symbol = marker.get("symbol", "")
    (drawn,) = axes.plot(
        *places,
        color=colour,
        alpha=marker.get("opacity"),
        linestyle=_DASHES.get(line.get("dash"), "-") if "lines" in mode else "",
        linewidth=line.get("width", 2) * _POINTS / (len(places) - 1) ** 1.5,
        marker=("D" if "diamond" in symbol else "o") if "markers" in mode else "",
        markersize=marker.get("size", 6) * _POINTS,
        fillstyle="none" if "open" in symbol else "full",
    )
    if "error_x" in trace:
        margins = _values(trace["error_x"]["array"])
        axes.errorbar(*places, xerr=margins, fmt="none", ecolor=colour, elinewidth=1, capsize=2.5)
    return drawn


def _bar(axes: Any, trace: Spec, colour: str, _: Plot) -> Any:
    x, y, colours = _values(trace["x"]), _values(trace["y"]), trace.get("marker", {}).get("color")
    if trace.get("orientation") != "h":
        return axes.bar(x, y, color=colours or colour)
    bars = axes.barh(y, x, left=trace.get("base"), color=colours or colour, edgecolor="white")
    axes.autoscale_view()
    for bar, text in zip(bars, trace.get("text", ()), strict=False):
        label = axes.text(*bar.get_center(), text, ha="center", va="center", size=6)
        label.set_visible(label.get_window_extent().width < bar.get_window_extent().width)
    return bars


def _box(axes: Any, trace: Spec, colour: str, plot: Plot) -> Any:
    """Side by side with the plot's other boxes."""
    if not len(trace["x"]):
        return None
    boxes = [other for other in plot.traces if other.get("type") == "box"]
    axes.xaxis.update_units(trace["x"])
    x, y = np.asarray(axes.convert_xunits(trace["x"]), float), _values(trace["y"])
    step = np.diff(places := np.unique(x)).min(initial=np.ptp(x) or 1) * 0.7 / len(boxes)
    order = [other is trace for other in boxes].index(True) - (len(boxes) - 1) / 2
    parts = dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), {"c": colour})
    where = {"positions": places + order * step, "widths": 0.8 * step, "manage_ticks": False}
    where["flierprops"] = {"markersize": 2, "markeredgecolor": colour}
    return axes.boxplot([y[x == place] for place in places], **where, **parts)["boxes"][0]


def _heatmap(axes: Any, trace: Spec, _: str, plot: Plot) -> None:
    scale = {"vmin": trace.get("zmin"), "vmax": trace.get("zmax"), "rasterized": True}
    mesh = axes.pcolormesh(trace["x"], trace["y"], np.array(trace["z"], float), **scale)
    axes.figure.colorbar(mesh, label=plot.title.rpartition(", ")[2])


def _shape(axes: Any, shape: Spec) -> None:
    x0, x1, y0, y1 = (shape[name] for name in ("x0", "x1", "y0", "y1"))
    across = axes.get_yaxis_transform() if shape.get("xref") == "paper" else axes.transData
    frame = axes.get_xaxis_transform() if shape.get("yref") == "paper" else across
    line, look = shape.get("line", {}), {"transform": frame, "alpha": shape.get("opacity")}
    look |= {"linewidth": line.get("width", 1) * _POINTS, "ls": _DASHES.get(line.get("dash"), "-")}
    if shape["type"] == "line":
        axes.plot([x0, x1], [y0, y1], color=line.get("color"), **look)
    else:
        axes.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, fc=shape["fillcolor"], **look))


def _values(given: Any) -> Any:
    """Names as they are, and numbers with NaN for those that are missing."""
    return given if len(given) and isinstance(given[0], str) else np.array(given, float)


_TRACES = {
    "scatter": _scatter,
    "scatter3d": _scatter,
    "bar": _bar,
    "box": _box,
    "heatmap": _heatmap,
}
