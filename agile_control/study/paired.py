"""Each controller less the first that was named, over the flights that both of them flew."""

from collections.abc import Sequence
from operator import itemgetter as by
from typing import Any

import numpy as np

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import INK, Trace, axis
from agile_control.core.messages import Array
from agile_control.study.results import Row, completed, grouped
from agile_control.study.suites import OWN
from agile_control.study.tables import add_table, aligned, short_names

CONFIDENCE = 0.95
_MEASURES = ("position_rmse", "heading_rmse_deg")
_SETTING = ("suite", "condition", "references", "inner_loop")
_COLUMNS = {
    "RMSE [mm]": ("position_rmse", 1e3),
    "Against [mm]": ("position_rmse_baseline", 1e3),
    "Difference [mm]": ("position_rmse_difference", 1e3),
    "± [mm]": ("position_rmse_margin", 1e3),
    "Heading difference [deg]": ("heading_rmse_deg_difference", 1),
    "± [deg]": ("heading_rmse_deg_margin", 1),
}
METHOD = (
    "Each controller's RMSE less the first's, on the same trajectories and seeds; below zero is"
    f" better. ± gives Student's {CONFIDENCE:.0%} interval. A pair counts only if both flights"
    " were completed, so read the losses too."
)


def rows(flights: Sequence[Row]) -> list[Row]:
    """One for each setting and further controller; on a user's trajectories, for each of them."""
    flown = [
        row | {"references": row["trajectory"]} if row["references"] == OWN else row
        for row in flights
        if row["suite"] != "gains"  # the controllers' gains have names in common, but no meaning
    ]
    found = []
    for setting in grouped(flown, by(*_SETTING)).values():
        first, *others = grouped(setting, by("controller")).values()
        found += [_row(first, other) for other in others]
    return found


def _row(first: list[Row], other: list[Row]) -> Row:
    both = zip(first, other, strict=True)
    pairs = [(a, b) for a, b in both if a["outcome"] == b["outcome"] == "completed"]
    row = {name: other[0][name] for name in (*_SETTING, "controller")}
    row |= {"baseline": first[0]["controller"], "flights": len(first), "pairs": len(pairs)}
    for name, flights in (("lost", other), ("baseline_lost", first)):
        row[name] = len(flights) - len(completed(flights))
    units = [[a[unit] for a, _ in pairs] for unit in ("seed", "trajectory")]
    for name in _MEASURES:
        theirs, ours = (np.array([pair[side][name] for pair in pairs]) for side in (0, 1))
        for key, values in (("", ours), ("_baseline", theirs), ("_difference", ours - theirs)):
            row[name + key] = float(values.mean()) if pairs else None
        margins = [_margin(ours - theirs, unit) for unit in units if len(set(unit)) > 1]
        row[f"{name}_margin"] = max(margins, default=None)
    return row | {"differences": [b[_MEASURES[0]] - a[_MEASURES[0]] for a, b in pairs]}


def _margin(differences: Array, units: Sequence[Any]) -> float:
    """Half the interval. Flights that share a seed or a trajectory are alike, so count as one."""
    from scipy.special import stdtrit

    means = [differences[np.equal(units, unit)].mean() for unit in dict.fromkeys(units)]
    quantile = stdtrit(len(means) - 1, (1 + CONFIDENCE) / 2)
    return float(quantile * np.std(means, ddof=1) / np.sqrt(len(means)))


def table(paired: Sequence[Row]) -> list[list[str]]:
    """The header, then the cells."""
    names, lines = _names(paired), []
    for row, setting in zip(paired, _settings(paired), strict=True):
        lost = "{lost} against {baseline_lost}".format(**row) * (row["pairs"] < row["flights"])
        line = {"Setting": setting, "Controller": names[row["controller"]]}
        line |= {"Against": names[row["baseline"]], "Pairs": str(row["pairs"]), "Lost": lost}
        for title, (key, scale) in _COLUMNS.items():
            line[title] = "" if row[key] is None else f"{scale * row[key]:.2f}"
        lines.append(line)
    return aligned(lines)


def add_section(page: Page, paired: Sequence[Row]) -> None:
    """The table, and a plot of each mean with its interval over the single pairs."""
    page.heading("Paired differences")
    page.paragraph(METHOD)
    add_table(page, table(paired))
    names = _names(paired)
    labels = [
        ", ".join(filter(None, [setting, names[row["controller"]], _losses(row)]))
        for row, setting in zip(paired, _settings(paired), strict=True)
    ]
    means, margins = (
        1e3 * np.array([row[f"position_rmse_{key}"] for row in paired], float)
        for key in ("difference", "margin")
    )
    mean = {"name": f"mean, {CONFIDENCE:.0%} interval", "x": means, "y": np.arange(len(paired))}
    mean |= {"error_x": {"array": margins}, "marker": {"color": INK, "symbol": "diamond"}}
    each = [(1e3 * x, y + 0.25) for y, row in enumerate(paired) for x in row["differences"]]
    dots: Trace = dict(zip("xy", np.reshape(each, (-1, 2)).T, strict=True))
    dots |= {"name": "one pair", "marker": {"color": COLOURS[0], "size": 5, "opacity": 0.45}}
    traces = [trace | {"mode": "markers"} for trace in (mean, dots)]
    against = " or ".join(dict.fromkeys(names[row["baseline"]] for row in paired))
    places = {"tickvals": list(range(len(labels))), "ticktext": labels, "zeroline": False}
    zero = {"type": "line", "yref": "paper", "x0": 0, "x1": 0, "y0": 0, "y1": 1}
    layout = {
        "xaxis": axis(f"position RMSE minus {against}'s [mm]"),
        "yaxis": places | {"range": [len(labels) - 0.4, -0.5]},
        "shapes": [zero | {"line": {"color": INK, "width": 1, "dash": "dash"}}],
        "height": 110 + 36 * len(labels),
    }
    page.plot("Paired differences", traces, layout)


def _losses(row: Row) -> str:
    lost = row["flights"] - row["pairs"]
    return f"{lost} of {row['flights']} pairs lost" if lost else ""


def _names(paired: Sequence[Row]) -> dict[str, str]:
    return short_names(row[side] for row in paired for side in ("baseline", "controller"))


def _settings(paired: Sequence[Row]) -> list[str]:
    """What tells each row's setting from the others'."""
    keys, distinct = list[str](), 1
    for key in ("condition", "inner_loop", "references", "suite"):
        if (count := len(grouped(paired, by(*keys, key)))) > distinct:
            keys, distinct = [*keys, key], count
    return [", ".join(row[key] for key in keys) for row in paired]
