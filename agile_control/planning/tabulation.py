"""From flat outputs to the rows of a plan, with everything held within the vehicle's limits."""

from typing import Any

import casadi
import numpy as np
from casadi import dot, fabs, if_else, mmin, sqrt, vertcat

from agile_control.config.schema import Config
from agile_control.control.plan import BLOCK, ROW
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model.filters import clip
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference import Trajectory
from agile_control.reference.flatness import FlatStates, flatness, states_of
from agile_control.reference.trajectory import FLAT

MOST_BODY_ACCELERATION = 1000.0  # rad/s^2; more is a singularity of the reference
_NEEDED = {"flat": FLAT.size, "attitude": 4, "body_rate": 3, "body_acceleration": 3, "thrusts": 4}


class Tabulator:
    """A row's commands depend on the thrusts of the row before and the row after."""

    def __init__(self, config: Config) -> None:
        self._vehicle, rate_limit = config.modelled_vehicle(), config.control.body_rate_max
        needed = {name: np.zeros((BLOCK + 3, size)) for name, size in _NEEDED.items()}
        kernel = Kernel(flatness(), BLOCK + 3, **needed, vehicle=pack(self._vehicle))
        self._find_needed = kernel.taking("flat", "heading_is_nose")
        self._kernel = Kernel(
            _row(),
            BLOCK + 1,
            **{name: table[1:-1] for name, table in needed.items()},
            before=needed["thrusts"][:-2],
            after=needed["thrusts"][2:],
            span=np.zeros((BLOCK + 1, 1)),
            vehicle=kernel["vehicle"],
            rate_limit=np.array(rate_limit, float),
        )
        self._rows = self._kernel.taking("span", giving="row")

    def block(self, trajectory: Trajectory, rows: int, first: int) -> Array:
        """Of so many rows, the row `first` and the `BLOCK` after it. For the control loop alone."""
        times, spans = _times(first, BLOCK + 1, rows, trajectory.duration)
        self._find_needed(trajectory.sample(times), trajectory.heading_is_nose)
        table: Array = self._rows(spans)
        return table

    def table(
        self,
        flat: Array,
        duration: float,
        heading_is_nose: bool,
        most_thrust: float,
        states: FlatStates | None = None,
    ) -> tuple[Array, Any]:
        """The rows for evenly spaced flat outputs, and which break a limit or `most_thrust` [N]."""
        states, rows = states or states_of(flat, heading_is_nose, self._vehicle), len(flat)
        thrusts, attitudes = np.pad(states.thrusts, ((1, 1), (0, 0)), "edge"), states.attitude
        neighbours = {"before": thrusts[:-2], "after": thrusts[2:], "last": attitudes}
        _, spans = _times(0, rows, rows, duration)
        found = self._kernel.over_rows(rows, flat=flat, span=spans, **vars(states), **neighbours)
        broken = ~(found["peak_thrust"][:, 0] <= most_thrust)
        # A flip between two rows shows in neither row's rates.
        broken[1:] |= np.einsum("ij,ij->i", attitudes[1:], attitudes[:-1]) < 0.99
        return found["row"], broken


def _times(first: int, count: int, rows: int, duration: float) -> tuple[Array, Array]:
    """The times [s] of some rows and one more at each end, and between each row's neighbours."""
    numbers = np.minimum(np.maximum(np.arange(first - 1.0, first + count + 1), 0), rows - 1)
    step = duration / (rows - 1)
    return numbers * step, (numbers[2:] - numbers[:-2])[:, None] * max(step, 1e-9)


@recipe
def _row() -> casadi.Function:
    """The peak thrust is infinite where another limit is broken. `last` is an attitude."""
    given, vehicle = symbols(**_NEEDED, before=4, after=4, span=1, rate_limit=3, last=4), Vehicle()
    limits, most_rate = (vehicle.thrust_min, vehicle.thrust_max), given["rate_limit"]
    # The motors lag in speed, which goes with the root of the thrust.
    roots = {name: sqrt(clip(given[name], *limits)) for name in ("before", "thrusts", "after")}
    rise = (roots["after"] - roots["before"]) / given["span"]
    speeds = roots["thrusts"] + vehicle.motor_time_constant * rise
    thrusts = vertcat(given["thrusts"], speeds * fabs(speeds))
    attitude = if_else(dot(given["attitude"], given["last"]) < 0, -1, 1) * given["attitude"]
    turning = attitude, given["body_rate"], given["body_acceleration"]
    needed = vertcat(given["flat"], *turning, thrusts)
    row = if_else(fabs(needed) <= casadi.inf, needed, 0)
    for columns, lowest, highest in (
        (ROW.body_rate, -most_rate, most_rate),
        (ROW.body_acceleration, -MOST_BODY_ACCELERATION, MOST_BODY_ACCELERATION),
        (ROW.span("thrusts", "commands"), *limits),
    ):
        row[columns] = clip(row[columns], lowest, highest)
    is_within = mmin(vertcat(thrusts >= limits[0], fabs(given["body_rate"]) <= most_rate))
    peak = if_else(is_within, casadi.mmax(thrusts), casadi.inf)
    outputs = {"row": row, "peak_thrust": peak, "next_last": attitude}
    return function("plan_row", {**given, "vehicle": vehicle.vector}, outputs)
