"""The plots against time in a flight's report."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from agile_control.analysis.case import Case
from agile_control.analysis.page import COLOURS, Page
from agile_control.analysis.plots import (
    GREY,
    INK,
    RED,
    TimePlots,
    Trace,
    bands,
    limits,
    line,
    lines,
)
from agile_control.analysis.vibration import add_vibration
from agile_control.core.messages import Array
from agile_control.logs.flight import mode_name
from agile_control.logs.score import latencies
from agile_control.logs.series import spans

_MODE_COLOURS = {"track": "#2563eb", "lead-in": "#60a5fa", "brake": "#60a5fa", "hover": "#6ee7b7"}
_MODE_COLOURS |= {"takeoff": "#fcd34d", "land": "#fcd34d", "descend": RED, "killed": RED}
_ROTORS = ("1 front left", "2 front right", "3 rear right", "4 rear left")
_AGE_WINDOW = 10  # ticks; the age of a pose is a saw-tooth, of which only the tips matter
_MOST_BARS = 500


def add_charts(page: Page, case: Case) -> None:
    """Add each section for which the bag has data."""
    time = case.flight.time - case.origin
    tracking = bands(spans(time, case.flight.tracking), COLOURS[0], 0.05)
    charts = TimePlots(page, (time[0], time[-1]), tracking, hides_zeros=True, origin=case.origin)
    for section in (_tracking, _disturbance, _estimator, _timing, _timeline):
        section(charts, case)


def _tracking(charts: TimePlots, case: Case) -> None:
    flight, time = case.flight, case.flight.time
    charts.page.heading("Tracking")
    traces = lines("xyz", time, flight.position - flight.reference)
    traces.append(line("distance", time, flight.position_error, color=INK))
    charts.add("Position error; track mode is shaded", "m", traces)
    heading = np.where(np.isfinite(flight.reference[:, 0]), flight.heading_error, np.nan)
    charts.add("Heading error", "deg", [line("heading", time, np.degrees(heading))])
    charts.add("Speed", "m/s", [line("speed", time, flight.speed)])
    charts.page.heading("Rotors")
    if case.config is None:
        charts.add("Rotor speeds", "rad/s", lines(_ROTORS, time, flight.rotor_speeds))
        return
    join = max(0.02, np.ptp(time) / 2000)
    shapes = bands(spans(time - case.origin, np.logical_or(*case.saturated), join), RED, 0.15)
    shapes += limits(case.config.vehicle.thrust_min, case.config.vehicle.thrust_max)
    for title, speeds in (
        ("Commanded rotor thrusts; saturation is shaded red", flight.commands),
        ("Rotor thrusts, from the rotor speeds", flight.rotor_speeds),
    ):
        charts.add(title, "N", lines(_ROTORS, time, case.thrusts(speeds)), shapes)


def _disturbance(charts: TimePlots, case: Case) -> None:
    charts.page.heading("Disturbance estimate")
    # The ground's push at take-off and landing would dwarf all else.
    commands, flying = case.commands, np.where(case.in_flight(case.commands), 1.0, np.nan)[:, None]
    time, force = commands["time"], commands["external_force"]
    if force.any():
        charts.add("External force, world frame", "N", lines("xyz", time, flying * force))
    else:
        states, force = case.unexplained_force
        traces = lines("xyz", states["time"], force)
        charts.add("Force that the model does not explain; the observer was off", "N", traces)
    torque = flying * commands["external_torque"]
    charts.add("External torque, body frame", "N m", lines("xyz", time, torque))
    if (commands["thrust_share"] != 1).any():
        traces = [line("available", time, 100 * flying[:, 0] * commands["thrust_share"])]
        charts.add("Thrust available, of the vehicle file's", "%", traces)


def _estimator(charts: TimePlots, case: Case) -> None:
    charts.page.heading("Estimator")
    flight, states, time = case.flight, case.states, case.states["time"]
    position, attitude = 1e3 * states["position_innovation"], states["attitude_innovation"]
    charts.add("EKF position innovations", "mm", lines("xyz", time, position))
    charts.add("EKF attitude innovations", "deg", lines("xyz", time, np.degrees(attitude)))
    windows = np.arange(0, len(time), _AGE_WINDOW)
    oldest = np.maximum.reduceat(states["pose_age"], windows)
    age = [line(f"longest in {_AGE_WINDOW} ticks", time[windows], 1e3 * oldest)]
    charts.add("Time since the last accepted pose", "ms", age)
    error = np.where(case.flying[:, None], 1e3 * (flight.estimate - flight.position), np.nan)
    charts.add("Estimate less the truth", "mm", lines("xyz", flight.time, error))
    if case.vibration and case.vibration.levels.any():
        add_vibration(charts, case.vibration)


def _timing(charts: TimePlots, case: Case) -> None:
    def timed(name: str, time: Array, seconds: Array) -> Trace:
        if (known := np.isfinite(seconds)).any():
            median, p99 = np.quantile(1e3 * seconds[known], [0.5, 0.99])
            name += f" (median {median:.2f}, p99 {p99:.2f})"
        return line(name, time[known], 1e3 * seconds[known])

    charts.page.heading("Latency and solve times")
    ages = timed("age of the thrust command", case.rotor_commands["time"], case.command_age)
    traces = [timed("sample to rotor command", *latencies(case.bag)), ages]
    if len(ages["y"]) and not any(trace["y"].any() for trace in traces):
        charts.page.paragraph("No latency: every stage answered each sample before the next came.")
    charts.add("Latency", "ms", traces)
    solves = case.commands.rows(case.commands["solve_time"] > 0)
    charts.add("NMPC solve time", "ms", [timed("solve time", solves["time"], solves["solve_time"])])


def _timeline(charts: TimePlots, case: Case) -> None:
    charts.page.heading("Modes and faults")
    if not (bars := list(islice(_bars(case), _MOST_BARS))):
        return
    rows, names, colours, starts, ends = zip(*bars, strict=True)
    trace = {"type": "bar", "orientation": "h", "y": rows, "x": np.subtract(ends, starts)}
    trace |= {"base": [start - case.origin for start in starts], "text": names, "hoverinfo": "text"}
    trace |= {"hovertext": names, "textposition": "inside", "insidetextanchor": "middle"}
    trace |= {"textangle": 0, "marker": {"color": colours, "line": {"color": "white", "width": 1}}}
    layout = {"height": 80 + 40 * len(set(rows)), "showlegend": False, "hovermode": "closest"}
    layout["yaxis"] = {"autorange": "reversed", "fixedrange": True}
    charts.add("Timeline", "", [trace], (), **layout)


def _bars(case: Case) -> Iterator[tuple[str, str, str, float, float]]:
    """Each bar's row, name, colour, start and end."""
    time, modes, faults = case.flight.time, case.flight.mode, case.bag.notes("fault")
    for mode in np.unique(modes[modes >= 0]).tolist():
        for span in spans(time, modes == mode):
            yield ("mode", mode_name(mode), _MODE_COLOURS.get(mode_name(mode), GREY), *span)
    for index, fault in enumerate(faults):
        if fault.arguments.get("begins"):
            name = str(fault.arguments.get("name"))
            ends = (f.stamp for f in faults[index + 1 :] if f.arguments.get("name") == name)
            yield ("fault", name, "#fca5a5", fault.stamp, next(ends, time[-1]))
    stamps, warnings = case.status["stamp"], case.status["warning"]
    for start, end in spans(stamps, case.status["armed"] & (warnings != "")):
        yield ("warning", warnings[np.argmax(stamps == start)], "#fdba74", start, end)
