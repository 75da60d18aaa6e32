"""Whether a vehicle can fly a trajectory exactly, where it cannot, and what would help."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal
from agile_control.commander.route import Route
from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.logs.series import spans
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory
from agile_control.reference.limits import SCALE_RANGE, STEP, Demand, demand_of, fastest_scale
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.transitions import at_rest
from agile_control.reference.yawing import MOST_LAG, heading_lags, keeps_heading

_JOIN = 0.05  # s; breaches of one limit that are closer than this count as one
_MOST_BREACHES = 1000  # of each limit


class Breach(NamedTuple):
    """A stretch of time [s] in which a limit is broken."""

    limit: str  # its configuration key
    start: float
    end: float
    worst: float
    allowed: float
    unit: str


class Feasibility:
    """A trajectory held against the vehicle's limits, and against the geofence if there is one."""

    def __init__(self, trajectory: Trajectory, config: Config) -> None:
        if trajectory.relative:
            trajectory = trajectory.shifted([0, 0, config.safety.takeoff_height]).noting(
                "checked from a hover above the origin, at safety.takeoff_height"
            )
        self.trajectory, self.config = trajectory, config
        self.times = trajectory.times(STEP)
        self.demand = demand_of(trajectory, self.times, config)
        self._lags = np.interp(self.times, *heading_lags(trajectory, config))
        self.breaches = _breaches(self.times, self.demand, self._lags, config)
        self.fence_problem = _refusal(trajectory, config, repair=True)
        self.feasible = not (self.breaches or self.fence_problem)
        self.time_scale = _fastest_accepted(trajectory, config)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        low, high = self.trajectory.bounds()
        return {
            "trajectory": self.trajectory.name,
            "feasible": self.feasible,
            "duration": self.trajectory.duration,
            "extent": {"min": low, "max": high},
            "max_speed": self.demand.speed.max(),
            "max_acceleration": self.demand.acceleration.max(),
            "max_body_rate": np.abs(self.demand.body_rate).max(axis=0),
            "min_rotor_thrust": self.demand.thrusts.min(),
            "max_rotor_thrust": self.demand.thrusts.max(),
            "violations": [breach._asdict() for breach in self.breaches],
            "geofence": self.fence_problem or None,
            "feasible_time_scale": self.time_scale,
            "notices": self.trajectory.notices,
        }

    def figures(self) -> list[tuple[str, str]]:
        """The peaks, as labels and values."""
        demand, vehicle = self.demand, self.config.vehicle
        low, high = np.round(self.trajectory.bounds(), 2) + 0.0
        extent = (f"{axis} {a:.2f} to {b:.2f}" for axis, a, b in zip("xyz", low, high, strict=True))
        rates = ", ".join(f"{rate:.1f}" for rate in np.abs(demand.body_rate).max(axis=0))
        rate_limits = ", ".join(f"{rate:g}" for rate in self.config.control.body_rate_max)
        return [
            ("duration", f"{self.trajectory.duration:.2f} s"),
            ("extent", f"{', '.join(extent)} m"),
            ("peak speed", f"{demand.speed.max():.1f} m/s"),
            ("peak acceleration", f"{demand.acceleration.max():.1f} m/s^2"),
            ("peak body rate", f"{rates} rad/s (limits {rate_limits})"),
            (
                "rotor thrust",
                f"{demand.thrusts.min():.3g} to {demand.thrusts.max():.3g} N"
                f" (limits {vehicle.thrust_min:g} to {vehicle.thrust_max:g})",
            ),
        ]

    def verdict(self) -> list[str]:
        """The conclusion and the remedies, in sentences."""
        sentences = [f"It would be refused: {self.fence_problem}."] if self.fence_problem else []
        if self.feasible:
            fastest = f"The fastest that can be flown is --time-scale {self.time_scale}."
            return [f"It is within the vehicle's limits. {fastest}"]
        if self.breaches:
            share = ((self.demand.usage > 1) | (self._lags > MOST_LAG)).mean()
            sentences.append(f"It is beyond the vehicle's limits for {share:.1%} of the time.")
        if self.time_scale is None:
            sentences.append("No time scale makes it feasible.")
        else:
            sentences.append(f"--time-scale {self.time_scale:g} makes it feasible.")
        if not self.fence_problem and self.fixed_heading_helps:
            sentences.append("So does --heading fixed, at the present speed.")
        if self.config.features.reference_repair and not self.fence_problem:
            sentences.append("As it is, a flight follows the nearest trajectory that can be flown.")
        return sentences

    @property
    def fixed_heading_helps(self) -> bool:
        """Whether it would be within the limits with `--heading fixed`."""
        angle = math.radians(self.config.trajectory.heading_deg)
        heading = Piecewise.constant(angle, self.trajectory.duration)
        fixed = replace(self.trajectory, heading=heading, heading_is_nose=False)
        usage = demand_of(fixed, self.times, self.config).usage.max()
        return bool(usage <= 1) and keeps_heading(fixed, self.config)


def _refusal(trajectory: Trajectory, config: Config, repair: bool = False) -> str:
    """What the geofence would say to a flight that takes off under the trajectory's start."""
    if (fence := Fence.of(config)) is None:
        return ""
    if problem := fence.problem(trajectory):
        return problem
    plan = (planner := Planner(config)).plan(trajectory, repair)
    hover = at_rest([*trajectory.sample(0.0)[0, :2], config.safety.takeoff_height])
    try:
        Route(config, planner, 0.0, hover, 0.0, fence).follow(plan, math.nan, may_jump=False)
    except Refusal as refusal:
        return str(refusal)
    return fence.plan_problem(plan)


def _fastest_accepted(trajectory: Trajectory, config: Config) -> float | None:
    """As a value for --time-scale, which replaces the one in force; rounded to the slow side."""
    in_force = config.trajectory.time_scale
    scale = fastest_scale(
        trajectory, config, 1.0, lambda k: not _refusal(trajectory.slowed(k), config)
    )
    # A repair is too slow to search with, and moves a path that is within the limits only a little.
    while scale and scale < SCALE_RANGE[1]:
        rounded = math.ceil(1000 * scale * in_force) / 1000
        if not _refusal(trajectory.slowed(rounded / in_force), config, repair=True):
            return rounded
        scale *= 1.01
    return None


def _breaches(times: Array, demand: Demand, lags: Array, config: Config) -> list[Breach]:
    vehicle, rates = config.vehicle, np.abs(demand.body_rate)
    limits = [
        ("vehicle.thrust_max", demand.thrusts.max(axis=1), vehicle.thrust_max, 1, "N"),
        ("vehicle.thrust_min", demand.thrusts.min(axis=1), vehicle.thrust_min, -1, "N"),
        ("link.protocol (yaw)", lags, MOST_LAG, 1, "deg"),
    ]
    for axis, rate, allowed in zip("xyz", rates.T, config.control.body_rate_max, strict=True):
        limits.append((f"control.body_rate_max ({axis})", rate, allowed, 1, "rad/s"))
    breaches = []
    for name, values, allowed, side, unit in limits:
        for start, end in spans(times, ~(side * values <= side * allowed), _JOIN)[:_MOST_BREACHES]:
            first, last = np.searchsorted(times, [start, end])
            worst = side * float((side * values[first : last + 1]).max())
            breaches.append(Breach(name, start, end, worst, allowed, unit))
    return sorted(breaches, key=lambda breach: breach.start)
