"""Attitudes, rates and thrusts that were planned for this vehicle, and are flown as given."""

from dataclasses import replace
from pathlib import Path

import casadi
import numpy as np
from casadi import SX, sum1, vertcat

from agile_control.config.schema import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, recipe
from agile_control.core.model import quaternion
from agile_control.core.model.belief import RIGID_STATES, STATE, Belief
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.errors import InputError
from agile_control.reference.flatness import keep_sign
from agile_control.reference.formats.columns import DERIVATIVES, PLANNED
from agile_control.reference.heading import filled, twist
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.track import Track, load_track
from agile_control.reference.trajectory import STATES, Trajectory

COLUMNS = (*DERIVATIVES[0], *DERIVATIVES[1], *PLANNED)  # a row of `STATE`
TRACK_SUFFIX = ".track.yaml"  # of the file beside a table that says which track it was planned for
# By how much a step may differ from the model's, for each second: about what five digits leave.
_MISFIT = STATE.pack(position=0.05, velocity=0.2, attitude=0.05, body_rate=2)[:RIGID_STATES]
_OVERRUN = 0.01  # of a limit
FINE_STEP = 0.002  # s between the points at which a path is held against its track


def rigid_rate(state: SX, vehicle: Vehicle) -> SX:
    """The change of a `STATE`'s rigid body under its thrusts [1/s]."""
    belief, state = Belief.undisturbed(vehicle), SX(state)
    turning = quaternion.derivative(state[STATE.attitude], state[STATE.body_rate])
    state[STATE.attitude] = attitude = quaternion.normalised(state[STATE.attitude])
    velocity, thrusts = state[STATE.velocity], state[STATE.thrusts]
    linear = belief.acceleration(attitude, velocity, sum1(thrusts))
    return vertcat(velocity, linear, turning, belief.angular_acceleration(state, thrusts))


@recipe
def _rigid_rate() -> casadi.Function:
    given = {"state": SX.sym("state", STATE.size), "vehicle": Vehicle().vector}
    rate = rigid_rate(given["state"], Vehicle(given["vehicle"]))
    return function("rigid_rate", given, {"rate": rate})


def rigid_rates(rows: Array, vehicle: VehicleConfig) -> Array:
    """`rigid_rate` for each row."""
    return Kernel(_rigid_rate(), vehicle=pack(vehicle)).over_rows(len(rows), state=rows)["rate"]


def from_rows(times: Array, rows: Array, config: Config, name: str) -> Trajectory:
    """The trajectory that carries rows of `STATE` as its `states`."""
    keep_sign(rows[:, STATE.attitude])
    rates = rigid_rates(rows, config.modelled_vehicle())
    acceleration = rates[:, STATE.velocity]
    steps = np.diff(times)[:, None]
    jerk = np.diff(acceleration, axis=0) / steps
    # Where the thrusts turn a corner the jerk jumps, which is no snap to feed forward.
    bends = np.pad(np.diff(jerk, axis=0) / steps[1:], ((1, 1), (0, 0)))
    snap = np.where(np.abs(bends[1:]) < np.abs(bends[:-1]), bends[1:], bends[:-1])
    terms = [rows[:-1, STATE.position], rows[:-1, STATE.velocity], acceleration[:-1] / 2]
    terms += [(jerk - snap * steps / 2) / 6, snap / 24]
    headings = filled(times, *twist(rows[:, STATE.attitude]))
    states = np.c_[rows[:, STATE.starts["attitude"] :], rates[:, STATE.body_rate]]
    path = Piecewise(times, np.stack(terms, 1))
    heading = Piecewise.hermite(times, headings[:, None, None])
    return Trajectory(path, heading, name, states=Piecewise.hermite(times, states[:, None]))


def fits(trajectory: Trajectory, config: Config) -> bool:
    """Whether it has `states`, and this vehicle moves as they say within its limits."""
    if trajectory.states is None:
        return False
    times, vehicle = trajectory.states.breaks, config.modelled_vehicle()
    states = trajectory.states.derivatives(times, 1)[:, 0, STATES.span("attitude", "thrusts")]
    rows = np.c_[trajectory.sample(times)[:, :6], states]
    steps, rates = np.diff(times)[:, None], rigid_rates(rows, vehicle)
    slopes, middles = np.diff(rows, axis=0) / steps, (rows[1:] + rows[:-1]) / 2
    misfit = slopes[:, :RIGID_STATES] - (rates[1:] + rates[:-1]) / 2
    speeds = np.sqrt(np.maximum(middles[:, STATE.thrusts], 1e-12))
    commands = speeds + vehicle.motor_time_constant * slopes[:, STATE.thrusts] / (2 * speeds)
    lowest, highest = np.sqrt([vehicle.thrust_min, vehicle.thrust_max])
    within = np.c_[
        np.abs(misfit) < _MISFIT,
        (commands > lowest - _OVERRUN * highest) & (commands < (1 + _OVERRUN) * highest),
        np.abs(middles[:, STATE.body_rate]) / config.control.body_rate_max < 1 + _OVERRUN,
        np.abs(np.linalg.norm(middles[:, STATE.attitude], axis=1) - 1) < _OVERRUN,
    ]
    is_given = np.linalg.norm(rows[:, STATE.attitude], axis=1) > 0
    return bool(is_given[0] and within[is_given[1:] & is_given[:-1]].all())


def passages(trajectory: Trajectory, track: Track) -> Array:
    """When it passes each gate of each lap [s]; `InputError` if it misses one."""
    times = track.passages(trajectory.times(FINE_STEP), trajectory.positions(FINE_STEP))
    if len(times) < track.laps * len(track.gates):
        raise InputError(f"{trajectory.name} misses gate {len(times) % len(track.gates) + 1}")
    return times


def with_track(trajectory: Trajectory, path: Path) -> Trajectory:
    """With the track that is filed beside its table, if there is one and the path passes it."""
    if not (beside := path.with_suffix(TRACK_SUFFIX)).is_file():
        return trajectory
    track = load_track(beside)
    try:
        passages(trajectory, track)
    except InputError as error:
        return trajectory.noting(f"{error} of {beside}, which is ignored")
    return replace(trajectory, track=track)
