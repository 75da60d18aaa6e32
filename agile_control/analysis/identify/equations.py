"""The vehicle model's equations as residuals of a recorded flight, and their unknowns."""

from dataclasses import dataclass
from functools import cache

import casadi
import numpy as np
from casadi import SX, sum1, vertcat

from agile_control.analysis.identify.flights import Flight
from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.messages import Array
from agile_control.model import dynamics, quaternion
from agile_control.model.vehicle import Vehicle, pack

# The residuals' columns.
FORCE, TURNING, MOTORS = slice(0, 3), slice(3, 6), slice(6, 10)
TYPICAL_DRAG, TYPICAL_LIFT = 0.35, 0.013  # 1/s and 1/m, over the mass
TYPICAL_DELAY = 0.01  # s


@dataclass(frozen=True)
class Unknown:
    """One fitted number: a key of the configuration, or with `key` empty only a nuisance."""

    key: str
    axis: int | None
    start: float
    scale: float  # a change this large would matter a lot
    # How far its effect must stand above the sensors' noise, which alone fits a wrong value.
    least_signal: float = 0.0
    least: float = -np.inf
    seen_through: str = ""  # a nuisance is fitted only if this key is


def unknowns(config: Config) -> list[Unknown]:
    """In the order that `residual_function` takes them, and the command delay last."""
    vehicle = config.vehicle

    def positive(name: str, start: float, signal: float, axis: int | None = None) -> Unknown:
        return Unknown(f"vehicle.{name}", axis, start, start, signal, least=start / 20)

    def small(name: str, start: float, usual: float, axis: int | None = None) -> Unknown:
        return Unknown(f"vehicle.{name}", axis, start, max(start, usual), 2.0)

    # At this rotor inertia, spinning up yaws the body as much as the rotors' drag does.
    rotor_scale = 2 * vehicle.torque_coefficient * vehicle.hover_speed * vehicle.motor_time_constant
    return [
        positive("thrust_coefficient", vehicle.thrust_coefficient, 0.0),
        positive("torque_coefficient", vehicle.torque_coefficient, 2.0),
        *(
            small("drag", vehicle.drag[axis], TYPICAL_DRAG * vehicle.mass, axis)
            for axis in range(3)
        ),
        Unknown("vehicle.lift", None, vehicle.lift, max(vehicle.lift, TYPICAL_LIFT * vehicle.mass)),
        *(positive("inertia", vehicle.inertia[axis], 6.0, axis) for axis in range(2)),
        positive("inertia", vehicle.inertia[2], 2.0, 2),
        positive("motor_time_constant", vehicle.motor_time_constant, 7.0),
        small("rotor_inertia", vehicle.rotor_inertia, rotor_scale),
        *(
            Unknown("vehicle.centre_of_gravity", axis, offset, vehicle.arm_length / 10)
            for axis, offset in enumerate(vehicle.centre_of_gravity[:2])
        ),
        *[Unknown("", None, 0.0, 1.0, seen_through="vehicle.drag")] * 2,  # steady wind, m/s
        *[Unknown("", None, 0.0, 0.1)] * 2,  # lean of the thrust towards body x and y, rad
        Unknown("", None, 0.0, 1.0),  # steady yaw acceleration, rad/s^2, from twisted motors
        Unknown("", None, 1.0, 0.1),  # rotor speed reached, over that commanded
        Unknown("control.command_delay", None, config.control.command_delay, TYPICAL_DELAY, 2.5),
    ]


@cache
def residual_function() -> casadi.Function:
    """Ten equations of the form `level` + d/dt `stored` = 0, in m/s^2, rad/s^2 and rad/s."""
    given = symbols(attitude=4, velocity=3, body_rate=3, specific_force=3, rotor_speeds=4)
    given |= symbols(commands=4, unknowns=19)
    known, values = Vehicle(), given["unknowns"]
    vehicle = known.replace(
        thrust_coefficient=values[0],
        torque_coefficient=values[1],
        drag=values[2:5],
        lift=values[5],
        inertia=values[6:9],
        motor_time_constant=values[9],
        rotor_inertia=values[10],
        centre_of_gravity=vertcat(values[11:13], known.centre_of_gravity[2]),
    )
    wind, lean, twist, gain = values[13:15], values[15:17], values[17], values[18]
    speeds, rate = given["rotor_speeds"], given["body_rate"]

    thrusts = dynamics.rotor_thrusts(speeds, vehicle)
    attitude, airspeed = (
        quaternion.normalised(given["attitude"]),
        given["velocity"] - vertcat(wind, 0),
    )
    felt = dynamics.specific_force(attitude, airspeed, sum1(thrusts), vehicle)
    felt += vertcat(lean, 0) * sum1(thrusts) / vehicle.mass
    torque = dynamics.thrust_torque(thrusts, vehicle)
    torque += dynamics.gyroscopic_torque(speeds, rate, vehicle)
    turning = dynamics.angular_acceleration(rate, torque, vehicle) + dynamics.UP * twist
    spun = dynamics.spin_up_torque(speeds, vehicle) / vehicle.inertia
    outputs = {
        "level": vertcat(
            given["specific_force"] - felt, -turning, speeds - gain * given["commands"]
        ),
        "stored": vertcat(SX.zeros(3), rate - spun, vehicle.motor_time_constant * speeds),
    }
    return function("identify_residuals", given | {"vehicle": known.vector}, outputs)


def residuals(values: Array, flights: list[Flight], config: Config) -> Array:
    """A row for each window of each flight, with these values of the `unknowns`."""
    kernel = Kernel(residual_function(), vehicle=pack(config.vehicle), unknowns=values[:-1].copy())
    rows = []
    for flight in flights:
        commands = flight.commands_acting(values[-1])
        terms = kernel.over_rows(len(commands), commands=commands, **flight.measured)
        rows.append(flight.means(terms["level"], terms["stored"]))
    return np.concatenate(rows)
