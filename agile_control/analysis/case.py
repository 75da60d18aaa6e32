"""A recorded flight under examination, and the signals that findings and plots share."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.plots import thinned, time_origin
from agile_control.config.schema import Config
from agile_control.messages import Array, topics
from agile_control.messages.status import Mode
from agile_control.model import dynamics, quaternion
from agile_control.model.vehicle import Vehicle, pack
from agile_control.recording.bag import Bag
from agile_control.recording.flight import RecordedFlight
from agile_control.recording.series import held, rotated, smoothed

_AT_LIMIT = 0.005  # share of the thrust range
FORCE_WINDOW = 0.1  # s, long enough to average rotor vibration away


@dataclass
class Case:
    """`config` is None for a bag that holds none, and then the vehicle is not judged."""

    bag: Bag
    flight: RecordedFlight
    config: Config | None

    @cached_property
    def origin(self) -> float:
        """The stamp that reports call time zero [s]."""
        return time_origin(self.flight.time)

    @cached_property
    def flying(self) -> NDArray[np.bool_]:
        """The ticks in free flight, clear of the ground at both ends."""
        modes = (Mode.HOVER, Mode.LEAD_IN, Mode.TRACK, Mode.BRAKE, Mode.GO_TO)
        return np.isin(self.flight.mode, modes)

    def flying_at(self, stamps: Array) -> NDArray[np.bool_]:
        """`flying`, at another stream's stamps."""
        return np.asarray(held(stamps, self.flight.time, self.flying, np.inf) == 1)

    @cached_property
    def saturated(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The ticks in flight on which a rotor is commanded to its upper, and its lower, limit."""
        if self.config is None:
            return np.zeros_like(self.flying), np.zeros_like(self.flying)
        vehicle = self.config.vehicle
        thrusts = vehicle.thrust_coefficient * self.flight.commands**2
        margin = _AT_LIMIT * (vehicle.thrust_max - vehicle.thrust_min)
        high = (thrusts >= vehicle.thrust_max - margin).any(axis=1)
        low = (thrusts <= vehicle.thrust_min + margin).any(axis=1)
        return high & self.flying, low & self.flying

    @cached_property
    def unexplained_force(self) -> tuple[NDArray[np.intp], Array]:
        """Rows of `state` in flight, and there the measured force less the model's [N, world].

        It is taken from the sensors, so it is there when the observer is switched off.
        """
        states = self.bag.table(topics.STATE)
        usable = self.flying_at(states["time"]) & np.isfinite(states["rotor_speeds"]).all(axis=1)
        rows = thinned(np.flatnonzero(usable))
        if self.config is None or not len(rows):
            return rows[:0], np.zeros((0, 3))
        vehicle = self.config.vehicle
        chosen = states.rows(rows)
        inputs = np.hstack([chosen[name] for name in ("attitude", "velocity", "rotor_speeds")])
        modelled = np.array(_modelled_specific_force()(inputs.T, pack(vehicle))).T
        force = vehicle.mass * (rotated(chosen["attitude"], chosen["specific_force"]) - modelled)
        return rows, smoothed(chosen["time"], force, FORCE_WINDOW)


def _modelled_specific_force() -> casadi.Function:
    """From attitude, velocity and rotor speeds, in still air [m/s^2, world]."""
    vehicle, inputs = Vehicle(), casadi.SX.sym("inputs", 11)
    attitude, velocity, speeds = inputs[:4], inputs[4:7], inputs[7:]
    collective = casadi.sum1(dynamics.rotor_thrusts(speeds, vehicle))
    body = dynamics.specific_force(attitude, velocity, collective, vehicle)
    world = quaternion.rotate(attitude, body)
    return casadi.Function("modelled_specific_force", [inputs, vehicle.vector], [world])
