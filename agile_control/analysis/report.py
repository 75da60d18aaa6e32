"""`report.html` for one flight."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.analysis import plots, race
from agile_control.analysis.case import Case
from agile_control.analysis.charts import add_charts
from agile_control.analysis.page import Page
from agile_control.config.schema import Config
from agile_control.control.loading import is_users
from agile_control.core.messages import topics
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Mode

# The key in summary.json, its label, and how to print it.
HEADLINES = (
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
    tiles = [("Outcome", outcome, _TONES.get(outcome, "warn")), ("Flown", *_flown(summary))]
    for key, label, form in HEADLINES:
        if summary[key] is None:
            tiles.append((label, "n/a", ""))
        elif key in _ERRORS and outcome == "relieved":
            tiles.append((label, f"{form.format(summary[key])}, not the controller's own", "bad"))
        elif key in _ERRORS and _ended_early(summary):
            tiles.append((label, f"{form.format(summary[key])} on {_share(summary)} only", "warn"))
        else:
            tiles.append((label, form.format(summary[key]), ""))
    return tiles


def _ended_early(summary: Mapping[str, Any]) -> bool:
    return summary["flown_share"] is not None and summary["flown_share"] < 1


def _share(summary: Mapping[str, Any]) -> str:
    return f"{math.floor(100 * summary['flown_share'])}%"


def _flown(summary: Mapping[str, Any]) -> tuple[str, str]:
    """How much of the trajectory, and the tone."""
    if summary["flown_share"] is None:
        return "n/a", ""
    if not _ended_early(summary):
        return f"all {summary['track_duration']:.1f} s", ""
    return f"{summary['track_duration']:.1f} of {summary['planned_duration']:.1f} s", "bad"


def remarks(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Why the flight ended, what is wrong with the bag, and the findings, as (text, tone)."""
    texts = [(text, "warn") for text in (*summary["notices"], *summary["findings"])]
    if _ended_early(summary):
        early = (
            f"Only {_share(summary)} of the trajectory was flown, {_flown(summary)[0]}. The errors"
            " cover that part alone, and are no score of the flight."
        )
        texts.insert(0, (early, "bad"))
    if summary["outcome"] != "completed":
        ending = f"Outcome {summary['outcome'] or 'unknown'}: {summary['reason']}"
        texts.insert(0, (ending, "bad" if summary["outcome"] else "warn"))
    return texts or [("Nothing looks wrong.", "good")]


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys and their values as text."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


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
    if case.config is not None:
        settings = flattened(case.config.model_dump(mode="json"))
        page.table(("Key", "Value"), settings, folded="Configuration")
    page.write(path)


def _subtitle(case: Case, summary: Mapping[str, Any]) -> str:
    parts = [f"{summary['duration']:.1f} s, of which {summary['track_duration']:.1f} s tracking"]
    if (config := case.config) is not None:
        parts[:0] = [
            " then ".join(dict.fromkeys(_methods(case, config))),
            f"{config.vehicle.mass:g} kg",
        ]
    truth = "simulated, scored on the truth" if case.flight.simulated else "scored on the estimate"
    return " · ".join([*parts, truth, str(case.bag.path)])


def _methods(case: Case, config: Config) -> Iterator[str]:
    """Each controller and inner loop that flew; a request may have changed them."""
    flight, requests = case.flight, case.bag.table(topics.REQUESTS)
    stamps, configs = [-math.inf], [config]
    for request in requests.rows(requests["action"] == "configure").messages(Request):
        from agile_control.commander import modes  # slow, and seldom needed
        from agile_control.commander import requests as rules

        mode = np.append(Mode.DISARMED, flight.mode)[np.sum(flight.time <= request.stamp)]
        with suppress(ValueError, modes.Refusal):
            changed = rules.requested_config(request, configs[-1])
            rules.check_change(configs[-1], changed, Mode(int(mode)))
            stamps, configs = [*stamps, request.stamp], [*configs, changed]
    in_force = np.searchsorted(stamps, flight.time[case.flying], "right") - 1
    for each in (configs[at] for at in np.unique(in_force).tolist() or [0]):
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
