"""The page that `agile-control check` writes."""

from pathlib import Path
from typing import Any

from agile_control.analysis.feasibility import Breach, Feasibility
from agile_control.analysis.page import Page
from agile_control.analysis.plots import RED, Trace, add_paths, axis, band, line, lines, path
from agile_control.reference.trajectory import FLAT

_MOST_BANDS = 100
_PATH_POINTS = 8000


def breach_row(breach: Breach) -> tuple[str, str, str]:
    """When, which limit, and by how much."""
    return (
        f"{breach.start:.2f} to {breach.end:.2f} s",
        breach.limit,
        f"needs {breach.worst:.3g} {breach.unit}, limit {breach.allowed:g}",
    )


def write_report(check: Feasibility, file: Path) -> None:
    """The verdict, the path, and each demand against its limit."""
    page = Page("Trajectory check", check.trajectory.name)
    first, *rest = check.verdict()
    page.remarks([(first, "good" if check.feasible else "bad"), *((text, "") for text in rest)])
    page.table(("Figure", "Value"), check.figures())
    if check.breaches:
        rows = map(breach_row, check.breaches)
        page.table(("When", "Limit", "Demand"), rows, folded="Where the limits are broken")
    if check.trajectory.notices:
        page.table(("Notice",), ([text] for text in check.trajectory.notices), folded="Notices")

    times, demand, vehicle = check.times, check.demand, check.config.vehicle
    shown = slice(None, None, 1 + len(times) // _PATH_POINTS)
    positions = check.trajectory.sample(times[shown])[:, FLAT.position]
    beyond = positions.copy()
    beyond[demand.usage[shown] <= 1] = float("nan")
    add_paths(page, [path("path", positions), path("beyond a limit", beyond, color=RED, width=8)])

    bands = [band(breach.start, breach.end, RED, 0.15) for breach in check.breaches[:_MOST_BANDS]]

    def plot(title: str, unit: str, traces: list[Trace], *limits: float) -> None:
        layout = {
            "xaxis": {"range": [0, times[-1]], "ticksuffix": " s"},
            "yaxis": axis(unit),
            "shapes": [*bands, *map(_level, limits)],
            "hovermode": "x unified",
            "height": 250,
        }
        page.plot(title, traces, layout, linked=True)

    thrusts = lines([f"rotor {number}" for number in "1234"], times, demand.thrusts)
    plot(
        "Rotor thrusts; a broken limit is shaded",
        "N",
        thrusts,
        vehicle.thrust_min,
        vehicle.thrust_max,
    )
    plot("Body rates", "rad/s", lines("xyz", times, demand.body_rate))
    plot("Speed", "m/s", [line("speed", times, demand.speed)])
    plot("Acceleration", "m/s^2", [line("acceleration", times, demand.acceleration)])
    page.write(file)


def _level(value: float) -> dict[str, Any]:
    place = {"xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value}
    return {"type": "line", **place, "line": {"color": RED, "width": 1, "dash": "dash"}}
