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


def score_trial(trial: Trial) -> Score:
    """Fly, and compare the tracking with the reference as given at each instant."""
    try:
        config = calibrated(trial.config, trial.seed) if trial.calibrated else trial.config
    except CalibrationError as error:
        return Score("refused", str(error))
    if trial.start == "ground":
        trajectory, plan = load_trajectory(trial.trajectory, config), None
    else:
        planned_with = config.model_dump_json(exclude=_NOT_PLANNED_WITH)
        trajectory, plan = _prepared(trial.trajectory, planned_with)
    # `first` is the trajectory's time at the log's first row.
    log, first = bytearray(), None if trial.start == "ground" else 0.0

    def watch(lockstep: Lockstep) -> None:
        nonlocal first
        vehicle, pilot = lockstep.world.plant, lockstep.pilot
        if first is None and pilot.mode == "track":
            first = vehicle.stamp - pilot.track_start
        if first is not None:
            log.extend(vehicle.motion)
            log.extend(vehicle.commands)

    setting = {name: getattr(trial, name) for name in ("seed", "faults", "start", "state")}
    flight = fly(config, trajectory, plan=plan, watch=watch, **setting)
    first, rate = first or 0.0, config.sample_rate
    rows = np.frombuffer(log).reshape(-1, MOTION.size + 4)
    motion, commands = np.hsplit(rows[: round((trajectory.duration - first) * rate)], [MOTION.size])
    failures, fallback = flight.pilot.status().solver_failures, flight.fallback_duration
    scored = partial(Score, solver_failures=failures, fallback_duration=fallback)
    if flight.outcome == "relieved":
        return scored("relieved", flight.reason)
    if flight.outcome != "completed":
        return scored(flight.outcome, f"{flight.reason}, after {len(motion) / rate:.1f} s")
    (low, high), positions = crash_box(trajectory), motion[:, MOTION.position]
    # The flight itself looks only ten times a second.
    if not np.all((low <= positions) & (positions <= high)):
        return scored("crashed", "left the bounds for an instant")
    flat = trajectory.sample(first + np.arange(len(motion)) / rate)
    attitudes = states_of(flat, trajectory.heading_is_nose, config.vehicle).attitude
    settled = slice(int(SETTLING * len(motion)), None)
    peak_speed = motion[settled, MOTION.rotor_speeds].max()
    return scored(
        "completed",
        position_rmse=_rms(np.linalg.norm(positions - flat[:, :3], axis=1)),
        heading_rmse_deg=_rms(np.degrees(heading_errors(attitudes, motion[:, MOTION.attitude]))),
        peak_thrust=float(flight.world.plant.vehicle.thrust_coefficient * peak_speed**2),
        command_rms=_rms(commands[settled].std(axis=0)),
    )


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
