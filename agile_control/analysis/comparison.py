"""One page that sets several flights side by side."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.analysis import plots, race
from agile_control.analysis.case import Case
from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.report import headlines, remarks
from agile_control.analysis.tables import as_text, printable


class Contender:
    """The little of a flight that a comparison needs, so that its bag can leave memory.

    Its time counts from the start of tracking, if it tracked.
    """

    def __init__(self, name: str, case: Case, summary: Mapping[str, Any]) -> None:
        self.name = name = f"{name} ({case.config.controller})" if case.config else name
        self.summary, self.settings, flight = summary, case.settings, case.flight
        rows = flight.tracking | (not flight.tracking.any())
        self.flown = plots.path(name, flight.position[rows])
        self.reference = plots.reference_path(flight.reference[rows])
        values = {
            ("Position error", "m"): flight.position_error,
            ("Heading error", "deg"): np.degrees(flight.heading_error),
            ("Speed", "m/s"): flight.speed,
            ("Collective thrust, commanded", "N"): case.thrusts(flight.commands).sum(axis=1),
        }
        time = flight.time[rows] - (start := flight.time[rows][0])
        self.series = {title: plots.line(name, time, one[rows]) for title, one in values.items()}
        times, solves = case.commands["time"] - start, 1e3 * case.commands["solve_time"]
        solved = (solves > 0) & (times >= 0) & (times <= time[-1])
        self.series["NMPC solve time", "ms"] = plots.line(name, times[solved], solves[solved])


def write_comparison(path: Path, contenders: Sequence[Contender]) -> str:
    """Write the page, and give its headlines as lines for a terminal."""
    page = Page("Comparison", f"{len(contenders)} flights, from the start of tracking")
    first, references = contenders[0], [c.reference for c in contenders]
    header = ["Flight", *(label for label, _, _ in headlines(first.summary))]
    figures = [[c.name, *(value for _, value, _ in headlines(c.summary))] for c in contenders]
    page.table(header, figures)
    notes = [(f"{c.name}: {text}", tone) for c in contenders for text, tone in remarks(c.summary)]
    if all(_is_same_path(first.reference, other) for other in references):
        del references[1:]
    else:
        notes.insert(0, ("The references differ, so the errors do not compare directly.", "warn"))
    page.remarks(notes)
    for one, colour in zip(contenders, cycle(COLOURS)):
        for trace in (one.flown, *one.series.values()):
            trace["line"]["color"] = colour
    plots.add_paths(page, [c.flown for c in contenders] + references + race.outlines(first.summary))
    race.add_section(page, [(c.name, c.summary) for c in contenders])
    for title, unit in first.series:
        plots.TimePlots(page).add(title, unit, [c.series[title, unit] for c in contenders])
    keys = dict.fromkeys(key for c in contenders for key in c.settings)
    rows = [[key, *(c.settings.get(key, "") for c in contenders)] for key in keys]
    if differing := [row for row in rows if len(set(row[1:]) - {""}) > 1]:
        page.heading("Configuration keys that differ")
        page.table(["Key", *(c.name for c in contenders)], differing)
    page.write(path)
    notices = (f"- {c.name}: {notice}" for c in contenders for notice in c.summary["notices"])
    return "\n".join([as_text([header, *figures]), *map(printable, notices)])


def _is_same_path(*paths: plots.Trace) -> bool:
    """By their extents, to a hundredth, as the two are not sampled at the same instants."""
    one, other = (
        np.array([[np.fmin.reduce(path[name]), np.fmax.reduce(path[name])] for name in "xyz"])
        for path in paths
    )
    tolerance = 0.01 * np.nan_to_num(np.ptp(one, axis=1)).max() + 1e-3
    return bool(np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True))
