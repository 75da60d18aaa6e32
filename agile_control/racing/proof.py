"""Check a finished plan by other means than those that made it."""

from functools import cache

import casadi
import numpy as np

from agile_control.commander.fence import Fence
from agile_control.config import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model.belief import RIGID_STATES, STATE, Belief, as_filed
from agile_control.errors import InputError
from agile_control.reference import Trajectory, planned
from agile_control.reference.track import Track

STRETCH = 1.0  # s flown with no feedback, before the flight starts again from the plan
MOST_DRIFT = 0.002  # m
_STEP = 0.0002  # s


def drift(times: Array, rows: Array, vehicle: VehicleConfig) -> float:
    """How far the rows' thrusts alone lead the controllers' model from the rows' positions [m].

    From `MOST_DRIFT` on, it raises `InputError`.
    """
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
    if not (most := float(np.max(worst))) < MOST_DRIFT:
        raise InputError(f"the plan is {most:.3f} m from where its thrusts lead")
    return most


@cache
def _flight() -> casadi.Function:
    given, belief = symbols(state=RIGID_STATES, thrusts=4), Belief()
    after = belief.step(given["state"], given["thrusts"], _STEP)
    outputs = {"position": given["state"][STATE.position], "next_state": after}
    return function("race_proof", given | {"belief": belief.vector}, outputs)


def clearance(plan: Trajectory, track: Track, config: Config) -> tuple[float, str]:
    """The vehicle's least gap [m], and to what; `InputError` if the plan must not be flown."""
    if not planned.fits(plan, config):
        raise InputError(f"{plan.name} breaks a limit of the vehicle")
    if (fence := Fence.of(config)) and (problem := fence.problem(plan)):
        raise InputError(f"{plan.name} {problem.removeprefix('it ')}")
    path = plan.positions(planned.FINE_STEP)
    floor = float(path[:, 2].min()) - track.radius_of(config.vehicle), "the floor"
    room, name = min(track.clearance(path, config.vehicle), floor)
    if room < 0:
        raise InputError(f"{plan.name} touches {name}")
    return room, name
