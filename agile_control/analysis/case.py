"""A recorded flight under examination, and the signals that findings and plots share."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi
import numpy as np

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
from agile_control.logs.series import Mask, held, rotated, smoothed
from agile_control.logs.table import Table
from agile_control.reference import Trajectory

_AT_LIMIT = 0.005  # share of the thrust range
FORCE_WINDOW = 0.1  # s, long enough to average rotor vibration away


class Case:
    """`config` is None for a bag that holds none, and then the vehicle is not judged.

    `origin` is the stamp that reports call time zero, and `flying` the ticks in free flight.
    """

    def __init__(self, bag: Bag, config: Config | None) -> None:
        self.bag, self.config, self.flight = bag, config, RecordedFlight(bag)
        self.origin, self.flying = time_origin(self.flight.time), is_free_flight(self.flight.mode)
        self.states, self.status = bag.table(topics.STATE), bag.table(topics.STATUS)
        self.sensors, self.commands, self.rotor_commands = map(
            bag.timed, (topics.SENSORS, topics.THRUST_COMMAND, topics.ROTOR_COMMAND)
        )
        self.settings = dict(_flattened(config.model_dump(mode="json") if config else {}))

    @cached_property
    def trajectory(self) -> Trajectory | None:
        """The last that was asked for."""
        for data in self.bag.table(topics.REQUESTS)["trajectory"][::-1]:
            with suppress(InputError):
                return Trajectory.from_bytes(data)
        return None

    def in_flight(self, table: Table) -> Mask:
        """`flying`, for the rows of a table with a `time`."""
        return np.asarray(held(table["time"], self.flight.time, self.flying, np.inf) == 1)

    @property
    def command_age(self) -> Array:
        """For each rotor command, how old its thrust command was [s]; NaN while disarmed."""
        age = self.rotor_commands["stamp"] - self.rotor_commands["command_stamp"]
        return np.where(self.rotor_commands["armed"] & np.isfinite(age), age, np.nan)

    def thrusts(self, speeds: Array) -> Array:
        """Of rotors at these speeds [N]."""
        return (self.config.vehicle.thrust_coefficient if self.config else np.nan) * speeds**2

    @cached_property
    def saturated(self) -> tuple[Mask, Mask]:
        """The ticks in flight on which a rotor is commanded to its upper, and its lower, limit."""
        vehicle, thrusts = (self.config or Config()).vehicle, self.thrusts(self.flight.commands)
        margin = _AT_LIMIT * (vehicle.thrust_max - vehicle.thrust_min)
        high = (thrusts >= vehicle.thrust_max - margin).any(axis=1)
        low = (thrusts <= vehicle.thrust_min + margin).any(axis=1)
        return high & self.flying, low & self.flying

    @cached_property
    def unexplained_force(self) -> tuple[Table, Array]:
        """Some states in flight, and there the measured force less the model's [N, world].

        It is taken from the sensors, so it is there when the observer is switched off.
        """
        usable = self.in_flight(self.states) & np.isfinite(self.states["rotor_speeds"]).all(axis=1)
        states = self.states.rows(thinned(np.flatnonzero(usable & bool(self.config))))
        if not (states and self.config):
            return states, np.zeros((0, 3))
        vehicle = self.config.vehicle
        expected = modelled(states, self.thrusts(states["rotor_speeds"]), vehicle)[0]
        force = vehicle.mass * rotated(states["attitude"], states["specific_force"] - expected)
        return states, smoothed(states["time"], force, FORCE_WINDOW)

    @cached_property
    def vibration(self) -> Vibration | None:
        """In free flight, or all through a log that has no modes. None without an IMU."""
        if self.bag.chosen.imu or not (samples := Table(self.sensors.columns)):
            samples = self.bag.samples()
            samples.columns["time"] = samples.times()
        if not np.isfinite(samples["rotor_speeds"]).any():
            commanded = held(samples["time"], self.flight.time, self.flight.commands, FORCE_WINDOW)
            samples.columns["rotor_speeds"] = commanded
        rows = self.in_flight(samples) | (self.flight.mode == UNKNOWN_MODE).all()
        return vibration_of(samples, rows, (self.config or Config()).estimator)


def modelled(states: Table, thrusts: Array, config: VehicleConfig) -> list[Array]:
    """By the file, in still air and the body frame.

    The specific force [m/s^2], the air's torque [N m], and that of the thrusts and the spin.
    """
    vehicle, given = Vehicle(), symbols(attitude=4, velocity=3, body_rate=3, thrusts=4)
    at = given["attitude"], given["velocity"], casadi.sum1(given["thrusts"]), vehicle
    spin = dynamics.torque_for(given["body_rate"], casadi.SX(3, 1), vehicle)
    turning = dynamics.thrust_torque(given["thrusts"], vehicle) - spin
    outputs = [dynamics.specific_force(*at), dynamics.air_torque(*at), turning]
    model = casadi.Function("modelled", [*given.values(), vehicle.vector], outputs)
    motion = (states[name].T for name in ("attitude", "velocity", "body_rate"))
    return [np.array(each).T for each in model(*motion, thrusts.T, pack(config))]


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys and their values as text."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)
