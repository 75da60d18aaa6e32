"""Lap times and clearances of a flight through a track, and their part of a report."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from agile_control.analysis import plots
from agile_control.analysis.case import Case
from agile_control.analysis.page import Page
from agile_control.logs.series import spans
from agile_control.reference.track import Track, gaps

_WINDOW = 0.4  # s to each side of the reference's passage, in which the vehicle's is looked for


def figures(case: Case) -> dict[str, Any]:
    """For `summary.json`; nothing unless the last trajectory that was asked for has a track."""
    flight, trajectory = case.flight, case.trajectory
    if not (trajectory and (track := trajectory.track) and case.config and flight.tracking.any()):
        return {}
    # An earlier pass is no part of the last, even if that was broken off.
    began, last = spans(flight.time, flight.tracking)[-1][0], flight.time[flight.tracking][-1]
    is_last = flight.tracking & (flight.time >= max(began, last - trajectory.duration))
    rows = np.flatnonzero(is_last & np.isfinite(flight.position + flight.reference).all(axis=1))
    if len(rows) < 2:
        return {}
    times, path = flight.time[rows] - flight.time[rows[0]], flight.position[rows]
    if trajectory.relative:
        track = track.shifted(flight.reference[rows[0]])
    radius, passages, clearances = track.radius_of(case.config.vehicle), [], []
    planned = track.passages(times, flight.reference[rows])
    for gate, due in zip(track.gates * track.laps, planned, strict=False):
        near = np.abs(times - due) < _WINDOW
        share, miss = gate.approach(path[near])
        best = miss.argmin()
        passages.append(np.interp(best + share[best], np.arange(near.sum()), times[near]))
        if gate.radius:
            clearances.append(-miss[best])
        elif miss[best] < 0:
            clearances.append(gaps(gate.bars(), path[near]).min() - radius)
        else:
            clearances.append(-miss[best] - radius)
            passages[-1] += 0 if math.isfinite(miss[best]) else math.nan
    pillars = np.reshape([pillar.rod() for pillar in track.obstacles], (-1, 7))
    return {
        "track": track.model_dump(mode="json", exclude_defaults=True),
        "lap_times": track.lap_times(np.array(passages)),
        "gate_clearances": [float(clearance) for clearance in clearances],
        "obstacle_clearances": (gaps(pillars, path).min(axis=0) - radius).tolist(),
    }


def outlines(summary: Mapping[str, Any]) -> list[plots.Trace]:
    """The gates and obstacles as a path with gaps, if there are any."""
    if not summary.get("track"):
        return []
    lines = Track.model_validate(summary["track"]).outlines()
    points = np.vstack([part for line in lines for part in (line, np.full(3, np.nan))])
    whole = dict(zip("xyz", points.T, strict=True))  # thinning would lose corners
    return [plots.path("track", points, color=plots.RED) | whole]


def add_section(page: Page, flights: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """A column for each named flight that had a track."""
    flights = [(name, summary) for name, summary in flights if summary.get("track")]
    if not flights:
        return
    count = len(flights[0][1]["track"]["gates"])
    labels = {
        "lap_times": lambda at: f"Lap {at + 1} [s]",
        "gate_clearances": lambda at: f"Lap {at // count + 1}, gate {at % count + 1} [m]",
        "obstacle_clearances": lambda at: f"Obstacle {at + 1} [m]",
    }
    rows = [
        [label(at), *map(_cell, values)]
        for key, label in labels.items()
        for at, values in enumerate(zip_longest(*(summary[key] for _, summary in flights)))
    ]
    page.heading("Lap times and clearances")
    page.table(["", *(name for name, _ in flights)], rows)


def _cell(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "not passed"
    return f"{value:.3f}" + " (hit or missed)" * (value < 0)
