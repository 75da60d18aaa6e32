"""`report.html` for an identification: the values, and each flight beside the model."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.analysis.identify import results
from agile_control.analysis.identify.equations import RESIDUALS
from agile_control.analysis.identify.identification import UNITS, Identification
from agile_control.analysis.identify.unknowns import FITTED
from agile_control.analysis.identify.windows import Windows, speeds_of
from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import GREY, INK, TimePlots, axis, line
from agile_control.logs.series import rms

_MODELS = {
    "before": ("before", GREY),
    "paper": ("paper's model", COLOURS[1]),
    "after": ("fitted", COLOURS[0]),
}
_SPEED_BINS = 10


def write_report(path: Path, found: Identification, summary: Mapping[str, Any]) -> None:
    """Write the page."""
    names = ", ".join(dict.fromkeys(str(one.log.path) for one in found.fitted))
    page = Page("Identification", f"{found.seconds:.0f} s of free flight · {names}")
    page.tiles(_tiles(summary))
    page.remarks((notice, "") for notice in summary["notices"])
    sections = {
        "residuals": ("Fitted", found.fitted),
        "check": ("Kept from the fit", found.checked),
    }
    if found.held_out:
        sections["validation"] = "Validation", found.held_out
    for key, (title, flights) in sections.items():
        page.heading(f"{title}: what the model leaves unexplained, RMS")
        labels = [label for label, _ in _MODELS.values()]
        page.table(("Equation", *labels, "Unit"), results.score_rows(summary[key]))
        _against_speed(page, found, flights)
    page.heading("Values")
    page.table(("Key", "Before", "Fitted", "Sigma", "Unit"), results.rows(found))
    for flight in (*found.fitted, *found.held_out):
        role = "fitted" if flight in found.fitted else "not seen by the fit"
        log = flight.log
        page.heading(f"{log.path.name or log.path} from {log.start:.0f} s, {role}")
        _against_time(TimePlots(page, half=True), found, flight)
    page.write(path)


def _tiles(summary: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    count, left = len(summary["parameters"]), len(summary["not_excited"])
    yield "Values fitted", f"{count - left} of {count}", "warn" if left else "good"
    for key, where in (("check", "unseen"), ("validation", "validation")):
        for name, label in (("force", "Force"), ("angular_acceleration", "Angular")):
            errors = summary.get(key, {}).get(name, {})
            if errors.get("after") and errors["before"]:
                share = errors["after"] / errors["before"]
                yield f"{label} error left, {where}", f"{share:.0%}", "bad" if share > 1.05 else ""


def _against_speed(page: Page, found: Identification, flights: list[Windows]) -> None:
    speed = speeds_of(flights)
    bins = np.minimum(speed / (speed.max() + 1e-9) * _SPEED_BINS, _SPEED_BINS - 1).astype(int)
    filled = [rows for number in range(_SPEED_BINS) if (rows := bins == number).any()]
    errors = {model: found.residuals(flights, values) for model, values in found.models.items()}
    means = np.array([speed[rows].mean() for rows in filled])
    for part in ("force", "torque"):
        traces, columns = [], getattr(RESIDUALS, part)
        for model, (label, colour) in _MODELS.items():
            sizes = np.array([rms(errors[model][rows, columns]) for rows in filled], float)
            trace = line(label, means, sizes, color=colour, width=2)
            traces.append(trace | {"mode": "lines+markers"})
        if np.isfinite(sizes).any():
            layout = {"xaxis": axis("speed [m/s]"), "yaxis": axis(UNITS[part], rangemode="tozero")}
            page.plot(f"{part.capitalize()} against speed", traces, layout, half=True)


def _against_time(charts: TimePlots, found: Identification, flight: Windows) -> None:
    """On the left the measurement and the fitted model, on the right each model's residual."""
    errors = {model: found.residuals([flight], values) for model, values in found.models.items()}
    time, torques = flight.middles, flight.turning * found.fit.values[FITTED.inertia]
    speeds = flight.weights @ flight.inputs.get("rotor_speeds", flight.time[:, None])
    for title, part, measured in (
        ("Specific force along {}", "force", flight.mean("specific_force")),
        ("Inertia times angular acceleration about {}", "torque", torques),
        ("Speed of rotor 1", "rotor_speed", speeds[:, :1]),
        ("Roll rate", "body_rate", flight.mean("body_rate")[:, :1]),
    ):
        for at, side in enumerate(measured.T):
            left = {model: rows[:, RESIDUALS.starts[part] + at] for model, rows in errors.items()}
            if np.isfinite(left["after"]).any():
                fitted = line("fitted", time, side - left["after"], color=COLOURS[0])
                both = [line("measured", time, side, color=INK), fitted]
                charts.add(title.format("xyz"[at]), UNITS[part], both)
                traces = [
                    line(label, time, left[m], color=ink) for m, (label, ink) in _MODELS.items()
                ]
                charts.add("Residual", UNITS[part], traces)
