"""The page that `agile-control check` writes."""

from pathlib import Path

from agile_control.analysis import plots
from agile_control.analysis.feasibility import Breach, Feasibility
from agile_control.analysis.page import Page
from agile_control.analysis.plots import RED, TimePlots, line, lines, path
from agile_control.reference.trajectory import FLAT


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
    positions = check.trajectory.sample(plots.thinned(times))[:, FLAT.position]
    beyond = positions.copy()
    beyond[plots.thinned(demand.usage) <= 1] = float("nan")
    paths = [path("path", positions), path("beyond a limit", beyond, color=RED, width=8)]
    plots.add_paths(page, paths)

    broken = plots.bands([(breach.start, breach.end) for breach in check.breaches], RED, 0.15)
    charts = TimePlots(page, (0, times[-1]), broken)
    thrusts = lines([f"rotor {number}" for number in "1234"], times, demand.thrusts)
    limits = plots.limits(vehicle.thrust_min, vehicle.thrust_max)
    charts.add("Rotor thrusts; a broken limit is shaded", "N", thrusts, limits)
    charts.add("Body rates", "rad/s", lines("xyz", times, demand.body_rate))
    charts.add("Speed", "m/s", [line("speed", times, demand.speed)])
    charts.add("Acceleration", "m/s^2", [line("acceleration", times, demand.acceleration)])
    page.write(file)
