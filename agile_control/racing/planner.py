"""From a track to a proven plan: a guess, solved on ever finer meshes."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.core.model.belief import STATE
from agile_control.errors import InputError
from agile_control.racing import proof
from agile_control.racing.course import Course
from agile_control.racing.guess import Guesser
from agile_control.racing.mesh import Margin, Mesh, hover_thrusts, mesh_along, sluggishness
from agile_control.racing.solver import ROWS, Solver
from agile_control.reference import Trajectory, planned
from agile_control.reference.track import Track

# The default margins. Before `identify`, one must also hold the air's moments, which are unknown.
MARGIN, CALIBRATED_MARGIN = 0.2, 0.12
_MOST_OF_SPARE = 0.6  # of the thrust that a hover leaves
CLEARANCE = 1.5  # m for the whole of the thrust as margin: about the peak error with DFBC
# The step of each mesh [s], its most iterations, and the share of the time to which it is solved.
_PASSES = [(0.15, 8, 0.01), (0.06, 20, 0.001), (0.025, 25, 0.0003)]
_KEPT = (1, 1, 1, 0.4, 0)  # the share of the clearance, after so many failures
_FENCE_SLACK = 0.1  # m at first; a brake is long, and is predicted at only some instants
_STILL = 0.001  # s of hover at each end, so that a lead-in and a brake meet no jerk


class Race(NamedTuple):
    """A plan. `rows` are of `STATE`."""

    trajectory: Trajectory
    times: Array
    rows: Array
    lap_times: list[float]
    drift: float  # m, see `proof.drift`
    clearance: tuple[float, str]  # see `proof.clearance`
    solve_seconds: float

    @property
    def duration(self) -> float:
        """From rest to rest [s]."""
        return self.trajectory.duration


def default_margin(config: Config) -> float:
    """The share of the thrust that tracking needs."""
    vehicle = config.modelled_vehicle()
    is_calibrated = any((*vehicle.rotor_moment, *vehicle.wake_moment, *vehicle.body_moment))
    # A board's rate loop gives way to the air's moments, the more the slower it is.
    margin = CALIBRATED_MARGIN if is_calibrated and not config.link.takes_rates else MARGIN
    slow = min(margin * sluggishness(config), _MOST_OF_SPARE * _spare(config))
    return max(slow, float(with_doubt(margin, config)))


def with_doubt(margin: float | Array, config: Config) -> Array:
    """A margin that is kept below `thrust_sure`, as a share of `thrust_max`."""
    vehicle = config.vehicle
    sure = min(vehicle.thrust_sure / vehicle.thrust_max, 1) or 1
    return np.asarray(np.minimum(1 - sure + sure * margin, _MOST_OF_SPARE * _spare(config)))


def plan_race(
    track: Track,
    config: Config,
    margin: Margin | None = None,
    guess: Trajectory | None = None,
    clearance: float | None = None,
) -> Race:
    """The quickest flight through a track; `InputError` names the gate if there is none.

    `margin` is the share of the thrust that is kept for control. With a `guess`, which is an
    earlier plan of this track, it may be a function of the guess's times. `clearance` [m] is kept
    from all that can be hit.
    """
    began = time.perf_counter()
    config = config.model_copy(update={"vehicle": config.modelled_vehicle()})
    share = default_margin(config) if margin is None else margin
    most = 0.9 * _spare(config)
    if not callable(share) and not 0 <= share < most:
        raise InputError(
            f"the margin must be from 0 to {most:.2f}, which leaves this vehicle little more than"
            f" a hover, not {share:g}"
        )
    if clearance is None:
        clearance = CLEARANCE * (default_margin(config) if callable(share) else min(share, MARGIN))
    guesser, unproven, problem = Guesser(Course(track, config, clearance, _FENCE_SLACK)), 0, ""
    # Failures count leg by leg, so that a long track is given as much patience as a short one.
    while (failures := max([unproven, *guesser.tries.values()])) < len(_KEPT):
        try:
            course = Course(track, config, _KEPT[failures] * clearance, _FENCE_SLACK * 2**unproven)
        except InputError:  # only the slack has grown, and the last problem is the real one
            break
        solver, legs = _refined(course, share, guess) if guess else _solved(course, share, guesser)
        if legs or (nodes := solver.settle()) is None:
            problem = solver.refusal()
            guesser.reroute(legs or solver.stuck_legs())
            unproven += not legs
            continue
        times, rows = _table(nodes, solver.mesh, config)
        plan = replace(planned.from_rows(times, rows, config, "the plan"), track=track)
        try:
            drift = proof.drift(times, rows, config.vehicle)
            room = proof.clearance(plan, track, config)
            laps = track.lap_times(planned.passages(plan, track))
            return Race(plan, times, rows, laps, drift, room, time.perf_counter() - began)
        except InputError as error:
            problem, unproven = str(error), unproven + 1
    raise InputError(problem)


def _table(nodes: Array, mesh: Mesh, config: Config) -> tuple[Array, Array]:
    """The times and rows of a `Race`, from what `Solver.settle` gives."""
    whole = np.arange(len(nodes))
    places = np.arange(whole[-1] * ROWS + 1) / ROWS
    rows = np.vstack(list(nodes))[: len(places), : STATE.size]
    rows[:, STATE.thrusts] *= config.vehicle.thrust_max
    times = np.r_[-_STILL, np.interp(places, whole, mesh.times), mesh.times[-1] + _STILL] + _STILL
    return times, np.pad(rows, ((1, 1), (0, 0)), "edge")


def _spare(config: Config) -> float:
    """The share of the busiest rotor's thrust that a hover leaves."""
    return 1 - float(hover_thrusts(config.vehicle).max()) / config.vehicle.thrust_max


def _refined(course: Course, margin: Margin, plan: Trajectory) -> tuple[Solver, set[int]]:
    """As `_solved`, from an earlier plan."""
    (step, most, tolerance), passages = _PASSES[-1], planned.passages(plan, course.track)
    solver = Solver(mesh_along(plan, passages, step, course.config, margin), course)
    solver.improve(most, tolerance)
    return solver, solver.stuck_legs()


def _solved(course: Course, margin: Margin, guess: Guesser) -> tuple[Solver, set[int]]:
    """The solver on the finest mesh that it reached, and the legs that need another way."""
    config = course.config
    mesh = mesh_along(*guess.path(), _PASSES[0][0], config, margin)
    guess.reroute(mesh.wrong_way_legs(course.track) - guess.tries.keys())
    for number, (step, most, tolerance) in enumerate(_PASSES):
        mesh = mesh_along(*(mesh.path(config) if number else guess.path()), step, config, margin)
        solver = Solver(mesh, course)
        solver.improve(most, tolerance)
        legs = solver.stuck_legs()
        if number == 0:  # a leg that sticks again may only want more steps
            legs -= guess.tries.keys()
        # Going backwards through a gate is allowed once two ways round have failed.
        legs |= {leg for leg in mesh.wrong_way_legs(course.track) if guess.tries[leg] < 2}
        if legs:
            break
    return solver, legs
