"""One page that sets several flights side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.analysis import plots, race
from agile_control.analysis.case import Case
from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import TimePlots, Trace, line
from agile_control.analysis.report import flattened, headlines, remarks
from agile_control.core.messages import topics


@dataclass
class Contender:
    """The little of a flight that a comparison needs, so that its bag can leave memory."""

    name: str
    summary: Mapping[str, Any]
    settings: dict[str, str]
    flown: Trace
    reference: Trace
    series: dict[tuple[str, str], Trace]  # by title and unit


def contender(name: str, case: Case, summary: Mapping[str, Any]) -> Contender:
    """Its time counts from the start of tracking, if it tracked."""
    flight, config = case.flight, case.config
    rows = flight.tracking if flight.tracking.any() else np.ones(len(flight.time), bool)
    stamps = flight.time[rows]
    coefficient = config.vehicle.thrust_coefficient if config else np.nan
    values = {
        ("Position error", "m"): flight.position_error,
        ("Heading error", "deg"): np.degrees(flight.heading_error),
        ("Speed", "m/s"): flight.speed,
        ("Collective thrust, commanded", "N"): coefficient * (flight.commands**2).sum(axis=1),
    }
    if config is not None:
        name = f"{name} ({config.controller})"
    series = {title: line(name, stamps - stamps[0], value[rows]) for title, value in values.items()}
    times = case.bag.times(topics.THRUST_COMMAND)
    seconds = case.bag.table(topics.THRUST_COMMAND)["solve_time"]
    solved = (seconds > 0) & (times >= stamps[0]) & (times <= stamps[-1])
    series["NMPC solve time", "ms"] = line(name, times[solved] - stamps[0], 1e3 * seconds[solved])
    return Contender(
        name,
        summary,
        dict(flattened(config.model_dump(mode="json"))) if config else {},
        plots.path(name, flight.position[rows]),
        plots.reference_path(flight.reference[rows]),
        series,
    )


def headline_table(contenders: Sequence[Contender]) -> list[list[str]]:
    """A header, then a row for each flight."""
    rows = [[c.name, *(value for _, value, _ in headlines(c.summary))] for c in contenders]
    return [["Flight", *(label for label, _, _ in headlines(contenders[0].summary))], *rows]


def write_comparison(path: Path, contenders: Sequence[Contender]) -> None:
    """Write the page."""
    page = Page("Comparison", f"{len(contenders)} flights, from the start of tracking")
    header, *rows = headline_table(contenders)
    page.table(header, rows)
    first, *others = (c.reference for c in contenders)
    one_reference = all(_is_same_path(first, other) for other in others)
    notes = [(f"{c.name}: {text}", tone) for c in contenders for text, tone in remarks(c.summary)]
    if not one_reference:
        notes.insert(0, ("The references differ, so the errors do not compare directly.", "warn"))
    page.remarks(notes)
    for index, one in enumerate(contenders):
        for trace in (one.flown, *one.series.values()):
            trace["line"]["color"] = COLOURS[index % len(COLOURS)]
    references = [first] if one_reference else [first, *others]
    plots.add_paths(
        page, [c.flown for c in contenders] + references + race.outlines(contenders[0].summary)
    )
    race.add_section(page, [(c.name, c.summary) for c in contenders])
    for title, unit in contenders[0].series:
        TimePlots(page).add(title, unit, [c.series[title, unit] for c in contenders])
    keys = dict.fromkeys(key for c in contenders for key in c.settings)
    rows = [[key, *(c.settings.get(key, "") for c in contenders)] for key in keys]
    if differing := [row for row in rows if len(set(row[1:]) - {""}) > 1]:
        page.heading("Configuration keys that differ")
        page.table(["Key", *(c.name for c in contenders)], differing)
    page.write(path)


def _is_same_path(a: Trace, b: Trace) -> bool:
    """By their extents, to a hundredth, as the two are not sampled at the same instants."""
    ends = [
        np.array([[np.fmin.reduce(path[name]), np.fmax.reduce(path[name])] for name in "xyz"])
        for path in (a, b)
    ]
    tolerance = 0.01 * np.nan_to_num(np.ptp(ends[0], axis=1)).max() + 1e-3
    return bool(np.allclose(ends[0], ends[1], rtol=0, atol=tolerance, equal_nan=True))
