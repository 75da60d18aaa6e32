"""Each controller less the first that was named, over the flights that both of them flew."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import INK, Trace, axis
from agile_control.core.messages import Array
from agile_control.study.results import Result, grouped
from agile_control.study.suites import OWN
from agile_control.study.tables import Row, aligned, short_names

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


def rows(results: Sequence[Result]) -> list[Row]:
    """One for each setting and further controller; on a user's trajectories, for each of them."""
    found = []
    # The two controllers' gains have names in common, but no meaning.
    flown = [row for r in results if r.case.suite != "gains" for row in _flights(r)]
    for setting, flights in grouped(flown, lambda row: tuple(row[k] for k in _SETTING)).items():
        first, *others = grouped(flights, lambda row: row["controller"]).values()
        found += [dict(zip(_SETTING, setting, strict=True)) | _row(first, o) for o in others]
    return found


def _flights(result: Result) -> Iterator[Row]:
    references = result.case.references
    for row in result.flights():
        yield row | {"references": row["trajectory"] if references == OWN else references}


def _row(first: list[Row], other: list[Row]) -> Row:
    both = zip(first, other, strict=True)
    pairs = [(a, b) for a, b in both if a["outcome"] == b["outcome"] == "completed"]
    row = {"controller": other[0]["controller"], "baseline": first[0]["controller"]}
    row |= {"flights": len(first), "pairs": len(pairs)}
    for name, flights in (("lost", other), ("baseline_lost", first)):
        row[name] = sum(flight["outcome"] != "completed" for flight in flights)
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
    header, *cells = table(paired)
    page.table(header, cells)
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
        if (count := len({tuple(row[k] for k in (*keys, key)) for row in paired})) > distinct:
            keys, distinct = [*keys, key], count
    return [", ".join(row[key] for key in keys) for row in paired]
