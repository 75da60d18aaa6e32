"""A recorded flight under examination, and the signals that findings and plots share."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from numpy.typing import NDArray

from agile_control.analysis.plots import thinned, time_origin
from agile_control.analysis.vibration import Vibration, vibration_of
from agile_control.config.schema import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import symbols
from agile_control.core.messages import Array, topics
from agile_control.core.model import dynamics
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import UNKNOWN_MODE, RecordedFlight, is_free_flight
from agile_control.logs.series import held, rotated, smoothed
from agile_control.logs.table import Table
from agile_control.reference import Trajectory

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

    @property
    def time(self) -> Array:
        """Of each tick, as reports show it [s]."""
        return self.flight.time - self.origin

    @cached_property
    def trajectory(self) -> Trajectory | None:
        """The last that was asked for."""
        for data in self.bag.table(topics.REQUESTS)["trajectory"][::-1]:
            with suppress(InputError):
                return Trajectory.from_bytes(data)
        return None

    @cached_property
    def flying(self) -> NDArray[np.bool_]:
        """The ticks in free flight, clear of the ground at both ends."""
        return is_free_flight(self.flight.mode)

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
        thrusts = vehicle.thrust_coefficient * chosen["rotor_speeds"] ** 2
        expected = modelled(*_motion(chosen), thrusts, vehicle)[0]
        force = vehicle.mass * rotated(chosen["attitude"], chosen["specific_force"] - expected)
        return rows, smoothed(chosen["time"], force, FORCE_WINDOW)

    @cached_property
    def unexplained_torque(self) -> tuple[NDArray[np.intp], Array]:
        """Rows of `state` in flight, and there the observer's torque less the file's [N m]."""
        states, commands = self.bag.table(topics.STATE), self.bag.table(topics.THRUST_COMMAND)
        rows = thinned(np.flatnonzero(self.flying_at(states["time"])))
        if self.config is None or not len(rows) or not commands["external_torque"].any():
            return rows[:0], np.zeros((0, 3))
        chosen, times = states.rows(rows), self.bag.times(topics.THRUST_COMMAND)
        torque, thrusts = (
            held(chosen["time"], times, commands[name], FORCE_WINDOW)
            for name in ("external_torque", "thrusts")
        )
        return rows, torque - modelled(*_motion(chosen), thrusts, self.config.vehicle)[1]

    @cached_property
    def vibration(self) -> Vibration | None:
        """In free flight, or all through a log that has no modes. None without an IMU."""
        samples = self.bag.samples()
        is_ours = len(self.bag.table(topics.THRUST_COMMAND)) and not self.bag.chosen.imu
        time = self.bag.times(topics.SENSORS) if is_ours else samples["stamp"]
        if len(time) != len(samples):
            return None
        speeds = samples["rotor_speeds"]
        if not np.isfinite(speeds).any():
            speeds = held(time, self.flight.time, self.flight.commands, FORCE_WINDOW)
        rows = self.flying_at(time) | (self.flight.mode == UNKNOWN_MODE).all()
        config = (self.config or Config()).estimator
        return vibration_of(time, samples["accel"], samples["gyro"], speeds, rows, config)


def modelled(
    attitude: Array, velocity: Array, body_rate: Array, thrusts: Array, config: VehicleConfig
) -> list[Array]:
    """By the file, in still air and the body frame.

    The specific force [m/s^2], the air's torque [N m], and that of the thrusts and the spin.
    """
    vehicle, given = Vehicle(), symbols(attitude=4, velocity=3, body_rate=3, thrusts=4)
    at = given["attitude"], given["velocity"], casadi.sum1(given["thrusts"]), vehicle
    spin = dynamics.torque_for(given["body_rate"], casadi.SX(3, 1), vehicle)
    turning = dynamics.thrust_torque(given["thrusts"], vehicle) - spin
    outputs = [dynamics.specific_force(*at), dynamics.air_torque(*at), turning]
    model = casadi.Function("modelled", [*given.values(), vehicle.vector], outputs)
    found = model(attitude.T, velocity.T, body_rate.T, thrusts.T, pack(config))
    return [np.array(each).T for each in found]


def _motion(states: Table) -> tuple[Array, Array, Array]:
    return states["attitude"], states["velocity"], states["body_rate"]
