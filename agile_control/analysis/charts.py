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
from agile_control.analysis.vibration import SENSORS, add_spectra
from agile_control.core.messages import Array, topics
from agile_control.estimation.sensors.imu.vibration import CUTOFF
from agile_control.logs.flight import mode_name
from agile_control.logs.score import latencies
from agile_control.logs.series import spans

_MODE_COLOURS = {"track": "#2563eb", "lead-in": "#60a5fa", "brake": "#60a5fa", "hover": "#6ee7b7"}
_MODE_COLOURS |= {"takeoff": "#fcd34d", "land": "#fcd34d", "descend": RED, "killed": RED}
_AGE_WINDOW = 10  # ticks; the age of a pose is a saw-tooth, of which only the tips matter
_MOST_BARS = 500


def add_charts(page: Page, case: Case) -> None:
    """Add each section for which the bag has data."""
    tracking = bands(spans(case.time, case.flight.tracking), COLOURS[0], 0.05)
    charts = TimePlots(page, (case.time[0], case.time[-1]), tracking, hides_zeros=True)
    for heading, section in {
        "Tracking": _errors,
        "Rotors": _rotors,
        "Disturbance estimate": _disturbance,
        "Estimator": _estimator,
        "Vibration": _vibration,
        "Latency and solve times": _timing,
        "Modes and faults": _timeline,
    }.items():
        page.heading(heading)
        section(charts, case)


def _errors(charts: TimePlots, case: Case) -> None:
    flight, time = case.flight, case.time
    traces = lines("xyz", time, flight.position - flight.reference)
    traces.append(line("distance", time, flight.position_error, color=INK))
    charts.add("Position error; track mode is shaded", "m", traces)
    heading = np.where(np.isfinite(flight.reference[:, 0]), flight.heading_error, np.nan)
    charts.add("Heading error", "deg", [line("heading", time, np.degrees(heading))])
    charts.add("Speed", "m/s", [line("speed", time, flight.speed)])


def _rotors(charts: TimePlots, case: Case) -> None:
    flight, time = case.flight, case.time
    names = ("1 front left", "2 front right", "3 rear right", "4 rear left")
    if case.config is None:
        charts.add("Rotor speeds", "rad/s", lines(names, time, flight.rotor_speeds))
        return
    vehicle, (high, low) = case.config.vehicle, case.saturated
    join = max(0.02, (time[-1] - time[0]) / 2000)
    shapes = bands(spans(time, high | low, join), RED, 0.15)
    shapes += limits(vehicle.thrust_min, vehicle.thrust_max)
    for title, speeds in (
        ("Commanded rotor thrusts; saturation is shaded red", flight.commands),
        ("Rotor thrusts, from the rotor speeds", flight.rotor_speeds),
    ):
        charts.add(title, "N", lines(names, time, vehicle.thrust_coefficient * speeds**2), shapes)


def _disturbance(charts: TimePlots, case: Case) -> None:
    commands, states = case.bag.table(topics.THRUST_COMMAND), case.bag.table(topics.STATE)
    stamps = case.bag.times(topics.THRUST_COMMAND)
    # The ground's push at take-off and landing would dwarf all else.
    flying = np.where(case.flying_at(stamps), 1.0, np.nan)[:, None]
    time, force = stamps - case.origin, flying * commands["external_force"]
    if commands["external_force"].any():
        charts.add("External force, world frame", "N", lines("xyz", time, force))
    else:
        rows, force = case.unexplained_force
        traces = lines("xyz", states["time"][rows] - case.origin, force)
        charts.add("Force that the model does not explain; the observer was off", "N", traces)
    torque = flying * commands["external_torque"]
    charts.add("External torque, body frame", "N m", lines("xyz", time, torque))
    if (commands["thrust_share"] != 1).any():
        traces = [line("available", time, 100 * flying[:, 0] * commands["thrust_share"])]
        charts.add("Thrust available, of the vehicle file's", "%", traces)


def _estimator(charts: TimePlots, case: Case) -> None:
    flight, states = case.flight, case.bag.table(topics.STATE)
    time = states["time"] - case.origin
    position, attitude = 1e3 * states["position_innovation"], states["attitude_innovation"]
    charts.add("EKF position innovations", "mm", lines("xyz", time, position))
    charts.add("EKF attitude innovations", "deg", lines("xyz", time, np.degrees(attitude)))
    windows = np.arange(0, len(time), _AGE_WINDOW)
    oldest = np.maximum.reduceat(states["pose_age"], windows)
    age = [line(f"longest in {_AGE_WINDOW} ticks", time[windows], 1e3 * oldest)]
    charts.add("Time since the last accepted pose", "ms", age)
    error = np.where(case.flying[:, None], 1e3 * (flight.estimate - flight.position), np.nan)
    charts.add("Estimate less the truth", "mm", lines("xyz", case.time, error))


def _vibration(charts: TimePlots, case: Case) -> None:
    if (vibration := case.vibration) is None or not vibration.levels.any():
        return
    time, title = vibration.time - case.origin, f"RMS above {CUTOFF:g} Hz, on the worst axis"
    for (name, unit), levels in zip(SENSORS, vibration.levels.T, strict=True):
        charts.add(f"{name}, {title}", unit, [line(name.lower(), time, levels)])
    charts.add("Samples that clipped", "%", [line("clipped", time, 100 * vibration.clipping)])
    add_spectra(charts.page, vibration, case.origin)


def _timing(charts: TimePlots, case: Case) -> None:
    rotor, thrust = case.bag.table(topics.ROTOR_COMMAND), case.bag.table(topics.THRUST_COMMAND)

    def timed(name: str, stamps: Array, seconds: Array) -> Trace:
        if len(seconds):
            median, worst = 1e3 * np.quantile(seconds, [0.5, 0.99])
            name += f" (median {median:.2f}, p99 {worst:.2f})"
        return line(name, stamps - case.origin, 1e3 * seconds)

    ages = rotor["stamp"] - rotor["command_stamp"]
    aged, solved = rotor["armed"] & np.isfinite(ages), thrust["solve_time"] > 0
    traces = [
        timed("sample to rotor command", *latencies(case.bag)),
        timed("age of the thrust command", case.bag.times(topics.ROTOR_COMMAND)[aged], ages[aged]),
    ]
    if aged.any() and not any(trace["y"].any() for trace in traces):
        charts.page.paragraph("No latency: every stage answered each sample before the next came.")
    charts.add("Latency", "ms", traces)
    stamps = case.bag.times(topics.THRUST_COMMAND)
    solves = [timed("solve time", stamps[solved], thrust["solve_time"][solved])]
    charts.add("NMPC solve time", "ms", solves)


def _timeline(charts: TimePlots, case: Case) -> None:
    if not (bars := list(islice(_bars(case), _MOST_BARS))):
        return
    rows, names, colours, starts, ends = zip(*bars, strict=True)
    trace = {
        "type": "bar",
        "orientation": "h",
        "y": rows,
        "base": [start - case.origin for start in starts],
        "x": np.subtract(ends, starts),
        "text": names,
        "hovertext": names,
        "hoverinfo": "text",
        "textposition": "inside",
        "insidetextanchor": "middle",
        "textangle": 0,
        "marker": {"color": colours, "line": {"color": "white", "width": 1}},
    }
    layout = {"height": 80 + 40 * len(set(rows)), "showlegend": False, "hovermode": "closest"}
    charts.add(
        "Timeline", "", [trace], (), yaxis={"autorange": "reversed", "fixedrange": True}, **layout
    )


def _bars(case: Case) -> Iterator[tuple[str, str, str, float, float]]:
    """Each bar's row, name, colour, start and end."""
    time, modes = case.flight.time, case.flight.mode
    for mode in np.unique(modes[modes >= 0]).tolist():
        name = mode_name(mode)
        for span in spans(time, modes == mode):
            yield ("mode", name, _MODE_COLOURS.get(name, GREY), *span)
    faults = case.bag.notes("fault")
    for index, fault in enumerate(faults):
        if fault.arguments.get("begins"):
            name = str(fault.arguments.get("name"))
            ends = (f.stamp for f in faults[index + 1 :] if f.arguments.get("name") == name)
            yield ("fault", name, "#fca5a5", fault.stamp, next(ends, time[-1]))
    status = case.bag.table(topics.STATUS)
    for start, end in spans(status["stamp"], status["armed"] & (status["warning"] != "")):
        warning = status["warning"][np.argmax(status["stamp"] == start)]
        yield ("warning", warning, "#fdba74", start, end)
