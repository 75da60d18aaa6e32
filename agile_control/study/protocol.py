"""One study flight, and its score."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from agile_control.config.schema import Config
from agile_control.control.plan import Plan
from agile_control.core.messages import Array
from agile_control.logs.flight import heading_errors
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory, load_trajectory, transitions
from agile_control.reference.flatness import states_of
from agile_control.sim.faults import Fault
from agile_control.sim.flight import crash_box, fly
from agile_control.sim.lockstep import Lockstep
from agile_control.sim.plant import MOTION
from agile_control.study.calibration import CalibrationError, calibrated

CRASH_POSITION, CRASH_HEADING_DEG = 5.0, 90.0  # what a crash scores [m, deg]
HOVER, HOVER_DURATION = "hover", 10.0  # a reference of the studies alone, and its length [s]
SETTLING = 0.2  # share of a flight that thrust and command figures skip, as the start is abrupt
_NOT_PLANNED_WITH = {"inner_loop", "plant", "simulation", "sensors"}


@dataclass(frozen=True)
class Trial:
    """All that decides a study flight."""

    config: Config
    trajectory: str
    faults: tuple[Fault, ...] = ()
    state: Literal["ekf", "truth"] = "truth"
    seed: int = 0
    start: Literal["ground", "reference"] = "reference"
    calibrated: bool = False


@dataclass(frozen=True)
class Score:
    """A flight that is not `completed` scores as a crash. `error` means that the code failed."""

    outcome: str
    reason: str = ""
    position_rmse: float = CRASH_POSITION
    heading_rmse_deg: float = CRASH_HEADING_DEG
    peak_thrust: float = 0.0  # N, of one rotor
    command_rms: float = 0.0  # rad/s, of each rotor's command about its own mean
    solver_failures: int = 0
    fallback_duration: float = 0.0  # s that DFBC flew in the controller's place

    @property
    def crashed(self) -> bool:
        """Whether it scores as a crash."""
        return self.outcome != "completed"


@dataclass(frozen=True)
class Trace:
    """A flight tick by tick. `motion` has the columns of `Plant.motion`."""

    times: Array
    motion: Array
    commands: Array
    position_errors: Array
    heading_errors: Array


def score_trial(trial: Trial) -> Score:
    """Fly and score one trial."""
    try:
        return fly_trial(trial)[0]
    except CalibrationError as error:
        return Score("refused", str(error))


def fly_trial(trial: Trial) -> tuple[Score, Trace]:
    """Fly, and compare the tracking with the reference as given at each instant."""
    config = calibrated(trial.config, trial.seed) if trial.calibrated else trial.config
    from_ground = trial.start == "ground"
    if from_ground:
        trajectory, plan = load_trajectory(trial.trajectory, config), None
    else:
        planned_with = config.model_dump_json(exclude=_NOT_PLANNED_WITH)
        trajectory, plan = _prepared(trial.trajectory, planned_with)
    log, first_times = bytearray(), [] if from_ground else [0.0]

    def watch(lockstep: Lockstep) -> None:
        vehicle, pilot = lockstep.world.plant, lockstep.pilot
        if not first_times:
            if pilot.mode != "track":
                return
            first_times.append(vehicle.stamp - pilot.track_start)
        log.extend(vehicle.motion)
        log.extend(vehicle.commands)

    flight = fly(
        config,
        trajectory,
        seed=trial.seed,
        faults=trial.faults,
        start=trial.start,
        state=trial.state,
        plan=plan,
        watch=watch,
    )
    times, positions, attitudes = _reference(trajectory, sum(first_times), config)
    rows = np.frombuffer(log).reshape(-1, MOTION.size + 4)[: len(times)]
    motion, commands, flown = rows[:, :-4], rows[:, -4:], slice(len(rows))
    trace = Trace(
        times[flown],
        motion,
        commands,
        np.linalg.norm(motion[:, MOTION.position] - positions[flown], axis=1),
        heading_errors(attitudes[flown], motion[:, MOTION.attitude]),
    )
    scored = partial(
        Score,
        solver_failures=flight.pilot.status().solver_failures,
        fallback_duration=flight.fallback_duration,
    )
    if flight.outcome == "relieved":
        return scored("relieved", flight.reason), trace
    if flight.outcome != "completed":
        reason = f"{flight.reason}, after {len(rows) / config.sample_rate:.1f} s"
        return scored(flight.outcome, reason), trace
    low, high = crash_box(trajectory)
    # The flight itself looks only ten times a second.
    if not np.all((low <= motion[:, MOTION.position]) & (motion[:, MOTION.position] <= high)):
        return scored("crashed", "left the bounds for an instant"), trace
    settled = slice(int(SETTLING * len(rows)), None)
    peak_speed = motion[settled, MOTION.rotor_speeds].max()
    score = scored(
        "completed",
        position_rmse=_rms(trace.position_errors),
        heading_rmse_deg=_rms(np.degrees(trace.heading_errors)),
        peak_thrust=float(flight.world.plant.vehicle.thrust_coefficient * peak_speed**2),
        command_rms=_rms(commands[settled].std(axis=0)),
    )
    return score, trace


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


@lru_cache(maxsize=8)
def _prepared(spec: str, config_json: str) -> tuple[Trajectory, Plan]:
    config = Config.model_validate_json(config_json)
    if spec == HOVER:
        trajectory = transitions.hold(transitions.at_rest([0, 0, 5]), HOVER_DURATION)
    else:
        trajectory = load_trajectory(spec, config, ground=False)
    return trajectory, Planner(config).plan(trajectory)


def _reference(trajectory: Trajectory, first: float, config: Config) -> tuple[Array, ...]:
    rate, vehicle = config.sample_rate, config.vehicle
    times = first + np.arange(round((trajectory.duration - first) * rate)) / rate
    flat = trajectory.sample(times)
    return times, flat[:, :3], states_of(flat, trajectory.heading_is_nose, vehicle).attitude
