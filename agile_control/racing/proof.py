"""Check a finished plan by other means than those that made it."""

from functools import cache

import casadi
import numpy as np

from agile_control.commander.fence import Fence
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model.belief import RIGID_STATES, STATE, Belief, as_filed
from agile_control.racing.course import Course
from agile_control.reference import Trajectory, planned
from agile_control.reference.track import gaps

STRETCH = 1.0  # s flown with no feedback, before the flight starts again from the plan
MOST_DRIFT = 0.002  # m
_STEP = 0.0002  # s


def drift(times: Array, rows: Array, vehicle: VehicleConfig) -> float:
    """How far the rows' thrusts alone lead the controllers' model from the rows' positions [m]."""
    from scipy.interpolate import CubicHermiteSpline, make_interp_spline

    impulse = make_interp_spline(times, rows[:, STATE.thrusts], k=1).antiderivative()
    path = CubicHermiteSpline(times, rows[:, STATE.position], rows[:, STATE.velocity])
    steps, worst = round(STRETCH / _STEP), []
    state, thrusts = np.zeros(RIGID_STATES), np.zeros((steps, 4))
    flight = Kernel(_flight(), steps, state=state, thrusts=thrusts, belief=as_filed(vehicle))
    for first in np.searchsorted(times, np.arange(0, times[-1], STRETCH), "right") - 1:
        instants = times[first] + np.arange(steps + 1) * _STEP
        state[:], thrusts[:] = (
            rows[first, :RIGID_STATES],
            np.diff(impulse(instants), axis=0) / _STEP,
        )
        flight.run()
        errors = np.linalg.norm(flight["position"] - path(instants[:-1]), axis=1)
        worst.append(errors[instants[:-1] <= times[-1]].max())
    return float(np.max(worst))


@cache
def _flight() -> casadi.Function:
    given, belief = symbols(state=RIGID_STATES, thrusts=4), Belief()
    after = belief.step(given["state"], given["thrusts"], _STEP)
    outputs = {"position": given["state"][STATE.position], "next_state": after}
    return function("race_proof", given | {"belief": belief.vector}, outputs)


def problem(trajectory: Trajectory, drift: float, times: Array, path: Array, course: Course) -> str:
    """What is wrong with a plan whose `path` has these `times`; empty if nothing is."""
    if not drift < MOST_DRIFT:
        return f"is {drift:.3f} m from where its thrusts lead"
    if not planned.fits(trajectory, course.config):
        return "breaks a limit of the vehicle"
    if (passed := len(course.track.passages(times, path))) < len(course.gates):
        return f"misses gate {passed % len(course.track.gates) + 1}"
    rooms = [gaps(rod[None], path).min() for rod in course.rods]
    room, name = min([*zip(rooms, course.names, strict=True), (path[:, 2].min(), "the floor")])
    if room < course.radius:
        return f"touches {name}"
    fence = Fence.of(course.config)
    return fence.problem(trajectory).removeprefix("it ") if fence else ""
