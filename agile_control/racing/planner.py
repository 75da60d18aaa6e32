"""From a track to a proven plan: a guess, a coarse solution, and a fine one."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.core.model.belief import STATE
from agile_control.errors import InputError
from agile_control.racing import proof
from agile_control.racing.course import Course
from agile_control.racing.guess import first_guess
from agile_control.racing.mesh import Mesh, Mesher, hover_thrusts
from agile_control.racing.solver import ROWS, Solver
from agile_control.reference import Trajectory, planned
from agile_control.reference.formats.columns import DERIVATIVES
from agile_control.reference.track import Track

FILES = ("trajectory.csv", f"trajectory{planned.TRACK_SUFFIX}")
# The default margins. Before `identify`, one must also hold the air's moments, which are unknown.
MARGIN, CALIBRATED_MARGIN = 0.2, 0.12
CLEARANCE = 1.5  # m for the whole of the thrust as margin: about the peak error with DFBC
_GUESS_STEP, _COARSE_STEP, _FINE_STEP = 0.15, 0.06, 0.025  # s
_ATTEMPTS = (1, 1, 1, 0.4, 0)  # the share of the clearance that each keeps
_FENCE_SLACK = 0.1  # m at first; a brake is long, and is predicted at only some instants
_STILL = 0.001  # s of hover at each end, so that a lead-in and a brake meet no jerk


@dataclass(frozen=True)
class Race:
    """A plan. `rows` are of `STATE`, and `earlier` is each one's time in the guess [s]."""

    trajectory: Trajectory
    times: Array
    rows: Array
    earlier: Array
    lap_times: list[float]
    drift: float  # m, see `proof.drift`
    solve_seconds: float

    @property
    def duration(self) -> float:
        """From rest to rest [s]."""
        return self.trajectory.duration

    def write(self, folder: Path, extra: Mapping[str, Array] | None = None) -> None:
        """Write the `FILES`, with further columns by name."""
        assert self.trajectory.track
        accelerations = self.trajectory.path.derivatives(self.times, 3)[:, 2]
        columns = dict(zip(DERIVATIVES[2], accelerations.T, strict=True)) | dict(extra or {})
        planned.write_trajectory(folder / FILES[0], self.times, self.rows, columns)
        track = self.trajectory.track.model_dump(mode="json", exclude_defaults=True)
        text = yaml.safe_dump(track, default_flow_style=None, sort_keys=False)
        (folder / FILES[1]).write_text(text, "utf-8")


def default_margin(config: Config) -> float:
    """The share of the thrust that tracking needs, and at most half of what a hover leaves."""
    vehicle = config.modelled_vehicle()
    is_calibrated = any((*vehicle.rotor_moment, *vehicle.wake_moment, *vehicle.body_moment))
    return min(CALIBRATED_MARGIN if is_calibrated else MARGIN, _spare(config) / 2)


def plan_race(
    track: Track,
    config: Config,
    margin: float | Callable[[Array], Array] | None = None,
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
    mesher = Mesher(config, share if callable(share) else lambda times: np.full(len(times), share))
    detours: Counter[int] = Counter()
    fence_slack = _FENCE_SLACK
    for kept in _ATTEMPTS:
        course = Course(track, config, kept * clearance, fence_slack)
        solver = Solver(_rough(course, mesher, guess, detours), course)
        if guess is None:
            solver.improve(20, 0.001)
        if guess or not solver.stuck_legs():
            solver = Solver(mesher.again(solver.mesh, _FINE_STEP), course)
            solver.improve(20, 3e-4)
        if solver.stuck_legs() or (nodes := solver.settle()) is None:
            problem = solver.refusal()
            detours.update(solver.stuck_legs())
            continue
        times, rows, earlier = _table(nodes, solver.mesh, config)
        trajectory = replace(planned.from_rows(times, rows, config, "the plan"), track=track)
        drift, path = proof.drift(times, rows, config.vehicle), _path(trajectory)
        if not (problem := proof.problem(trajectory, drift, *path, course)):
            laps = track.lap_times(track.passages(*path))
            return Race(trajectory, times, rows, earlier, laps, drift, time.perf_counter() - began)
        problem, fence_slack = f"the plan that was found {problem}", 2 * fence_slack
    raise InputError(problem)


def _table(nodes: Array, mesh: Mesh, config: Config) -> tuple[Array, Array, Array]:
    """From what `Solver.settle` gives: the times, rows and earlier times of a `Race`."""
    whole = np.arange(len(nodes))
    places = np.arange(whole[-1] * ROWS + 1) / ROWS
    rows = np.vstack(list(nodes))[: len(places), : STATE.size]
    rows[:, STATE.thrusts] *= config.vehicle.thrust_max
    times = np.r_[-_STILL, np.interp(places, whole, mesh.times), mesh.times[-1] + _STILL] + _STILL
    earlier = np.interp(places, whole, mesh.earlier)
    return times, np.pad(rows, ((1, 1), (0, 0)), "edge"), np.pad(earlier, 1, "edge")


def _spare(config: Config) -> float:
    """The share of the busiest rotor's thrust that a hover leaves."""
    return 1 - float(hover_thrusts(config.vehicle).max()) / config.vehicle.thrust_max


def _path(trajectory: Trajectory) -> tuple[Array, Array]:
    times = trajectory.times(0.002)
    return times, trajectory.path.derivatives(times, 1)[:, 0]


def _rough(course: Course, mesher: Mesher, guess: Trajectory | None, detours: Counter[int]) -> Mesh:
    """Along the caller's guess, or along ours once it has been brought up to speed."""
    if guess is None:
        mesh = mesher.along(*first_guess(course, detours), _GUESS_STEP)
        Solver(mesh, course).improve(8, 0.01)
        return mesher.again(mesh, _COARSE_STEP)
    passages = course.track.passages(*_path(guess))
    if len(passages) < len(course.gates):
        raise InputError(f"{guess.name} misses gate {len(passages) % len(course.track.gates) + 1}")
    return mesher.along(guess, passages, _FINE_STEP)
