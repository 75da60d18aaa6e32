"""`report.html` for one flight."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.analysis import plots, race
from agile_control.analysis.case import Case
from agile_control.analysis.charts import add_charts
from agile_control.analysis.page import Page
from agile_control.config.schema import Config
from agile_control.control.loading import is_users

# The key in summary.json, its label, and how to print it.
_HEADLINES = (
    ("position_rmse", "Position RMSE", "{:.4f} m"),
    ("position_max", "Largest error", "{:.3f} m"),
    ("heading_rmse_deg", "Heading RMSE", "{:.2f}°"),
    ("max_speed", "Top speed", "{:.1f} m/s"),
    ("max_acceleration", "Top acceleration", "{:.1f} m/s²"),
    ("solver_failures", "Solver failures", "{}"),
)
_ERRORS = ("position_rmse", "position_max", "heading_rmse_deg")
_TONES = {"completed": "good", "crashed": "bad", "relieved": "bad"}
_MOST_EVENTS = 500


def headlines(summary: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """The outcome and the main figures as (label, value, tone)."""
    outcome = str(summary["outcome"] or "unknown")
    tiles = [("Outcome", outcome, _TONES.get(outcome, "warn"))]
    (share, flown), doubt = _flown(summary), ("", "")
    tiles.append(("Flown", flown, "bad" if share else ""))
    if outcome == "relieved":
        doubt = ", not the controller's own", "bad"
    elif share:
        doubt = f" on {share} only", "warn"
    for key, label, form in _HEADLINES:
        words, tone = doubt if key in _ERRORS else ("", "")
        value = ("n/a", "") if summary[key] is None else (form.format(summary[key]) + words, tone)
        tiles.append((label, *value))
    return tiles


def _flown(summary: Mapping[str, Any]) -> tuple[str, str]:
    """The share of the trajectory, if that was not all of it, and how long it was flown."""
    if (share := summary["flown_share"]) is None or share >= 1:
        return "", f"all {summary['track_duration']:.1f} s" if share else "n/a"
    time = f"{summary['track_duration']:.1f} of {summary['planned_duration']:.1f} s"
    return f"{math.floor(100 * share)}%", time


def remarks(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Why the flight ended, what is wrong with the bag, and the findings, as (text, tone)."""
    texts = [(text, "warn") for text in (*summary["notices"], *summary["findings"])]
    share, flown = _flown(summary)
    if share:
        early = (
            f"Only {share} of the trajectory was flown, {flown}. The errors cover that part alone,"
            " and are no score of the flight."
        )
        texts.insert(0, (early, "bad"))
    if summary["outcome"] != "completed":
        ending = f"Outcome {summary['outcome'] or 'unknown'}: {summary['reason']}"
        texts.insert(0, (ending, "bad" if summary["outcome"] else "warn"))
    return texts or [("Nothing looks wrong.", "good")]


def write_report(path: Path, case: Case, summary: Mapping[str, Any]) -> None:
    """Write the page."""
    flown = f": {Path(str(case.trajectory.name)).name}" if case.trajectory else ""
    page = Page(f"Flight report{flown}", _subtitle(case, summary))
    page.tiles(headlines(summary))
    if case.flight.tracking.any():
        page.paragraph(
            "The errors, top speed and top acceleration cover tracking alone: not the take-off,"
            " lead-in, braking, landing or any failsafe."
        )
    page.remarks(remarks(summary))
    if peaks := summary["peaks"]:
        page.heading("Why the error was largest")
        rows = [(f"{p['t'] - case.origin:.2f}", f"{p['error']:.3f}", p["words"]) for p in peaks]
        page.table(("Time [s]", "Error [m]", "Cause"), rows)
    page.heading("Path")
    _paths(page, case, summary)
    race.add_section(page, [("Flown", summary)])
    add_charts(page, case)
    if events := summary["events"][:_MOST_EVENTS]:
        rows = [(f"{e['t'] - case.origin:.3f}", e["mode"], e["reason"]) for e in events]
        page.table(("Time [s]", "Mode", "Reason"), rows)
    if case.settings:
        page.table(("Key", "Value"), case.settings.items(), folded="Configuration")
    page.write(path)


def _subtitle(case: Case, summary: Mapping[str, Any]) -> str:
    parts = [f"{summary['duration']:.1f} s, of which {summary['track_duration']:.1f} s tracking"]
    if (config := case.config) is not None:
        methods = " then ".join(dict.fromkeys(_methods(case, config)))
        parts[:0] = methods, f"{config.vehicle.mass:g} kg"
    truth = "simulated, scored on the truth" if case.flight.simulated else "scored on the estimate"
    return " · ".join([*parts, truth, str(case.bag.path)])


def _methods(case: Case, config: Config) -> Iterator[str]:
    """Each controller and inner loop that flew; a request may have changed them."""
    changes = [note for note in case.bag.notes("configure") if note.stage == "inner"]
    times = [note.arguments.get("time", note.stamp) for note in changes]
    for count in np.unique(np.searchsorted(times, case.flight.time[case.flying])).tolist() or [0]:
        each = case.bag.parse_config(changes[count - 1].arguments["config"]) if count else config
        name = each.controller if is_users(each.controller) else each.controller.upper()
        if each.link.takes_rates:
            yield f"{name} + the board's rate loop ({each.link.protocol})"
        else:
            yield f"{name} + {each.inner_loop.upper()}".removesuffix(" + NONE")


def _paths(page: Page, case: Case, summary: Mapping[str, Any]) -> None:
    flight = case.flight
    speed = plots.thinned(flight.speed)
    flown = plots.path("flown", flight.position)
    if np.isfinite(speed).all():
        bar = {"title": {"text": "m/s"}, "thickness": 10, "len": 0.6, "outlinewidth": 0}
        scale = [[0, "#38bdf8"], [0.5, "#2563eb"], [1, "#db2777"]]
        flown["line"] |= {"color": speed, "colorscale": scale, "colorbar": bar, "width": 6}
    plots.add_paths(page, [flown, plots.reference_path(flight.reference), *race.outlines(summary)])
