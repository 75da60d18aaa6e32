"""The plots against time in a flight's report."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from agile_control.analysis.case import Case
from agile_control.analysis.page import Page
from agile_control.analysis.plots import GREY, INK, RED, Trace, axis, band, line, lines
from agile_control.analysis.vibration import add_spectra
from agile_control.core.messages import Array, topics
from agile_control.estimation.vibration import CUTOFF
from agile_control.logs.flight import mode_name
from agile_control.logs.score import latencies
from agile_control.logs.series import spans

_MODE_COLOURS = {"track": "#2563eb", "lead-in": "#60a5fa", "brake": "#60a5fa", "hover": "#6ee7b7"}
_MODE_COLOURS |= {"takeoff": "#fcd34d", "land": "#fcd34d", "descend": RED, "killed": RED}
_MOST_BANDS = 100  # on a plot
_AGE_WINDOW = 10  # ticks; the age of a pose is a saw-tooth, of which only the tips matter
_MOST_BARS = 500


def add_charts(page: Page, case: Case) -> None:
    """Add each section for which the bag has data."""
    charts = _Charts(page, case)
    for section in (_errors, _rotors, _disturbance, _estimator, _vibration, _timing, _timeline):
        section(charts, case)


class _Charts:
    """Plots against time, which zoom together. A section with no data is left out."""

    def __init__(self, page: Page, case: Case) -> None:
        self.page, self.origin = page, case.origin
        self.time = case.flight.time - case.origin
        self.heading = ""
        self._tracking = [band(*s, "#2563eb", 0.05) for s in spans(self.time, case.flight.tracking)]

    def add(
        self, title: str, unit: str, traces: list[Trace], shapes: Sequence[Any] = (), **layout: Any
    ) -> None:
        traces = [t for t in traces if "type" in t or np.nan_to_num(t["y"]).any()]
        if not traces:
            return
        if self.heading:
            self.page.heading(self.heading)
            self.heading = ""
        defaults = {
            "xaxis": {"range": [self.time[0], self.time[-1]], "ticksuffix": " s"},
            "yaxis": axis(unit),
            "shapes": [*self._tracking[:_MOST_BANDS], *shapes],
            "hovermode": "x unified",
            "showlegend": True,
            "height": 250,
        }
        self.page.plot(title, traces, defaults | layout, linked=True)


def _errors(charts: _Charts, case: Case) -> None:
    flight, time = case.flight, charts.time
    charts.heading = "Tracking"
    traces = lines("xyz", time, flight.position - flight.reference)
    traces.append(line("distance", time, flight.position_error, color=INK))
    charts.add("Position error; track mode is shaded", "m", traces)
    heading = np.where(np.isfinite(flight.reference[:, 0]), flight.heading_error, np.nan)
    charts.add("Heading error", "deg", [line("heading", time, np.degrees(heading))], height=190)
    speed = np.linalg.norm(flight.velocity, axis=1)
    charts.add("Speed", "m/s", [line("speed", time, speed)], height=190)


def _rotors(charts: _Charts, case: Case) -> None:
    flight, time = case.flight, charts.time
    charts.heading = "Rotors"
    names = ("1 front left", "2 front right", "3 rear right", "4 rear left")
    if case.config is None:
        charts.add("Rotor speeds", "rad/s", lines(names, time, flight.rotor_speeds))
        return
    vehicle, (high, low) = case.config.vehicle, case.saturated
    join = max(0.02, (time[-1] - time[0]) / 2000)
    stretches = sorted(spans(time, high | low, join), key=lambda span: span[0] - span[1])
    shapes = [band(*stretch, RED, 0.15) for stretch in stretches[:_MOST_BANDS]]
    for limit in (vehicle.thrust_min, vehicle.thrust_max):
        place = {"xref": "paper", "x0": 0, "x1": 1, "y0": limit, "y1": limit}
        shapes.append({"type": "line", **place, "line": {"color": RED, "width": 1, "dash": "dash"}})
    for title, speeds in (
        ("Commanded rotor thrusts; saturation is shaded red", flight.commands),
        ("Rotor thrusts, from the rotor speeds", flight.rotor_speeds),
    ):
        charts.add(title, "N", lines(names, time, vehicle.thrust_coefficient * speeds**2), shapes)


def _disturbance(charts: _Charts, case: Case) -> None:
    commands, states = case.bag.table(topics.THRUST_COMMAND), case.bag.table(topics.STATE)
    stamps = case.bag.times(topics.THRUST_COMMAND)
    # The ground's push at take-off and landing would dwarf all else.
    flying = np.where(case.flying_at(stamps), 1.0, np.nan)[:, None]
    time, force = stamps - case.origin, flying * commands["external_force"]
    charts.heading = "Disturbance estimate"
    if commands["external_force"].any():
        charts.add("External force, world frame", "N", lines("xyz", time, force))
    else:
        rows, force = case.unexplained_force
        traces = lines("xyz", states["time"][rows] - case.origin, force)
        charts.add("Force that the model does not explain; the observer was off", "N", traces)
    charts.add(
        "External torque, body frame",
        "N m",
        lines("xyz", time, flying * commands["external_torque"]),
    )
    if (commands["thrust_share"] != 1).any():
        traces = [line("available", time, 100 * flying[:, 0] * commands["thrust_share"])]
        charts.add("Thrust available, of the vehicle file's", "%", traces, height=190)


def _estimator(charts: _Charts, case: Case) -> None:
    flight, states = case.flight, case.bag.table(topics.STATE)
    time = states["time"] - case.origin
    charts.heading = "Estimator"
    position, attitude = 1e3 * states["position_innovation"], states["attitude_innovation"]
    charts.add("EKF position innovations", "mm", lines("xyz", time, position))
    charts.add("EKF attitude innovations", "deg", lines("xyz", time, np.degrees(attitude)))
    windows = np.arange(0, len(time), _AGE_WINDOW)
    oldest = np.maximum.reduceat(states["pose_age"], windows)
    age = [line(f"longest in {_AGE_WINDOW} ticks", time[windows], 1e3 * oldest)]
    charts.add("Time since the last accepted pose", "ms", age, height=190)
    error = np.where(case.flying[:, None], 1e3 * (flight.estimate - flight.position), np.nan)
    charts.add("Estimate less the truth", "mm", lines("xyz", charts.time, error))


def _vibration(charts: _Charts, case: Case) -> None:
    if (vibration := case.vibration) is None or not vibration.levels.any():
        return
    charts.heading, time = "Vibration", vibration.time - case.origin
    title = f"RMS above {CUTOFF:g} Hz, on the worst axis"
    charts.add(
        f"Accelerometer, {title}",
        "m/s²",
        [line("accelerometer", time, vibration.levels[:, 0])],
        height=190,
    )
    charts.add(f"Gyro, {title}", "rad/s", [line("gyro", time, vibration.levels[:, 1])], height=190)
    charts.add(
        "Samples that clipped", "%", [line("clipped", time, 100 * vibration.clipping)], height=190
    )
    add_spectra(charts.page, vibration, case.origin)


def _timing(charts: _Charts, case: Case) -> None:
    rotor, thrust = case.bag.table(topics.ROTOR_COMMAND), case.bag.table(topics.THRUST_COMMAND)
    charts.heading = "Latency and solve times"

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
        charts.page.heading(charts.heading)
        charts.page.paragraph("No latency: every stage answered each sample before the next came.")
        charts.heading = ""
    charts.add("Latency", "ms", traces)
    stamps = case.bag.times(topics.THRUST_COMMAND)
    solves = [timed("solve time", stamps[solved], thrust["solve_time"][solved])]
    charts.add("NMPC solve time", "ms", solves)


def _timeline(charts: _Charts, case: Case) -> None:
    charts.heading = "Modes and faults"
    bars = list(islice(_bars(case), _MOST_BARS))
    if not bars:
        return
    trace = {
        "type": "bar",
        "orientation": "h",
        "y": [bar.row for bar in bars],
        "base": [bar.start - case.origin for bar in bars],
        "x": [bar.end - bar.start for bar in bars],
        "text": [bar.name for bar in bars],
        "hovertext": [bar.name for bar in bars],
        "hoverinfo": "text",
        "textposition": "inside",
        "insidetextanchor": "middle",
        "textangle": 0,
        "marker": {"color": [bar.colour for bar in bars], "line": {"color": "white", "width": 1}},
    }
    charts.add(
        "Timeline",
        "",
        [trace],
        height=80 + 40 * len({bar.row for bar in bars}),
        yaxis={"autorange": "reversed", "fixedrange": True},
        showlegend=False,
        hovermode="closest",
    )


class _Bar(NamedTuple):
    row: str
    name: str
    colour: str
    start: float
    end: float


def _bars(case: Case) -> Iterator[_Bar]:
    time, modes = case.flight.time, case.flight.mode
    for mode in np.unique(modes[modes >= 0]).tolist():
        name = mode_name(mode)
        for span in spans(time, modes == mode):
            yield _Bar("mode", name, _MODE_COLOURS.get(name, GREY), *span)
    faults = case.bag.notes("fault")
    for index, fault in enumerate(faults):
        if fault.arguments.get("begins"):
            name = str(fault.arguments.get("name"))
            ends = (f.stamp for f in faults[index + 1 :] if f.arguments.get("name") == name)
            yield _Bar("fault", name, "#fca5a5", fault.stamp, next(ends, time[-1]))
    status = case.bag.table(topics.STATUS)
    for start, end in spans(status["stamp"], status["armed"] & (status["warning"] != "")):
        warning = status["warning"][np.argmax(status["stamp"] == start)]
        yield _Bar("warning", warning, "#fdba74", start, end)
