"""The simulated vehicle: a rigid body under a list of effects, with motors and a battery."""

from functools import cache
from types import SimpleNamespace

import casadi
import numpy as np
from casadi import MX, SX, cross, exp, fmax, fmin, if_else, vertcat

from agile_control.config.lab import LabAir
from agile_control.config.simulation import BatteryConfig
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, quaternion
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.sim import battery, effects
from agile_control.sim.effects import air, ground
from agile_control.sim.effects.situation import (
    AIR,
    CLOCKWISE,
    ROTORS,
    SURROUNDINGS,
    UP,
    Effect,
    Situation,
)

BODY = Layout(position=3, attitude=4, velocity=3, body_rate=3)
STATE = Layout(**BODY.sizes, rotor_speeds=4)
MOTION = Layout(**STATE.sizes, specific_force=3, angular_acceleration=3, acceleration=3)
NO_FLOOR = 1e6  # m below


@cache
def body_function(acting: tuple[Effect, ...]) -> casadi.Function:
    """Newton's and Euler's equations under the sum of some effects."""
    vehicle = Vehicle()
    given = symbols(body=BODY.size, rotor_speeds=4, rotor_accelerations=4)
    given |= symbols(surroundings=SURROUNDINGS.size, rotors=ROTORS.size, air=AIR.size)
    position, attitude, velocity, body_rate = BODY.split(given["body"]).values()
    surroundings = SimpleNamespace(**SURROUNDINGS.split(given["surroundings"]))
    floor = ground.contact in acting
    now = Situation(
        position,
        attitude,
        velocity,
        body_rate,
        quaternion.unrotate(attitude, velocity - surroundings.wind),
        given["rotor_speeds"],
        given["rotor_accelerations"],
        ground.height_above_floor(position, surroundings) if floor else SX(NO_FLOOR),
        vehicle,
        surroundings,
        SimpleNamespace(**ROTORS.split(given["rotors"])),
        SimpleNamespace(**AIR.split(given["air"])),
    )
    force, torque = map(sum, zip(*(effect(now) for effect in acting), strict=True))
    felt = force / vehicle.mass
    linear = quaternion.rotate(attitude, felt) - UP * GRAVITY
    angular = (torque - cross(body_rate, vehicle.inertia * body_rate)) / vehicle.inertia
    outputs = {
        "slope": vertcat(velocity, quaternion.derivative(attitude, body_rate), linear, angular),
        "accelerations": vertcat(felt, angular, linear),
        "height": now.height,
    }
    return function("body", given | {"vehicle": vehicle.vector}, outputs)


@cache
def motor_function() -> casadi.Function:
    """The rotors at the start, middle and end of a step, and the battery at its end."""
    supply = battery.Battery()
    given = symbols(speeds=4, commands=4, charge=1, dt=1, rotors=ROTORS.size)
    speeds, rotors, dt = given["speeds"], given["rotors"], given["dt"]
    targets = fmin(fmax(given["commands"], 0), supply.speed_limit(given["charge"], speeds))
    lag = if_else(targets < speeds, rotors[ROTORS.braking_lag], rotors[ROTORS.spin_up_lag])
    # Solved exactly, so that motors quicker than the step stay stable.
    later = [targets + (speeds - targets) * exp(-share * dt / lag) for share in (0, 0.5, 1)]
    charge_left = supply.drained(given["charge"], later[-1], dt)
    outputs = {
        "later": casadi.horzcat(*later),
        "changes": casadi.horzcat(*((targets - speeds) / lag for speeds in later)),
        "next_charge": charge_left,
        "voltage": supply.voltage(charge_left, later[-1]),
    }
    return function("motors", given | {"battery": supply.vector}, outputs)


@cache
def step_function(acting: tuple[Effect, ...]) -> casadi.Function:
    """One RK4 step under constant commands. As MX it calls the body's code, and compiles once."""
    rates, motors = body_function(acting), motor_function()
    sizes = {name: rates.nnz_in(name) for name in ("surroundings", "rotors", "air", "vehicle")}
    sizes |= {name: motors.nnz_in(name) for name in ("commands", "charge", "dt", "battery")}
    given = {name: MX.sym(name, size) for name, size in (sizes | {"state": STATE.size}).items()}
    state, dt = given["state"], given["dt"]
    driven = motors(
        speeds=state[STATE.rotor_speeds], **{name: given[name] for name in motors.name_in()[1:]}
    )

    def at(body: MX, moment: int) -> dict[str, MX]:
        speeds, changes = driven["later"][:, moment], driven["changes"][:, moment]
        fixed = {name: given[name] for name in rates.name_in() if name in given}
        return dict(rates(body=body, rotor_speeds=speeds, rotor_accelerations=changes, **fixed))

    body = state[: BODY.size]
    k1 = at(body, 0)["slope"]
    k2 = at(body + dt / 2 * k1, 1)["slope"]
    k3 = at(body + dt / 2 * k2, 1)["slope"]
    k4 = at(body + dt * k3, 2)["slope"]
    body = body + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    body[BODY.attitude] = quaternion.normalised(body[BODY.attitude])
    end = at(body, 2)
    outputs = {
        "motion": vertcat(body, driven["later"][:, 2], end["accelerations"]),
        "height": end["height"],
        "next_charge": driven["next_charge"],
        "voltage": driven["voltage"],
    }
    return casadi.Function("plant", [*given.values()], [*outputs.values()], [*given], [*outputs])


class Plant:
    """The truth. Its arrays are updated in place, and all hold at `stamp`.

    Write the inputs, then call `advance()` to move on by `dt[0]` seconds. The inputs are `commands`
    [rad/s], `parameters` (a `VEHICLE`), `rotors` and `surroundings`, of which `wind`, `force` and
    `torque` are parts. `drive(commands)` writes those and advances. Given `lab_air`, it flies in
    that air and not in the controllers' model.
    """

    def __init__(
        self,
        vehicle: VehicleConfig,
        supply: BatteryConfig,
        period: float,
        floor: bool = True,
        lab_air: LabAir | None = None,
    ) -> None:
        self.vehicle = vehicle
        self.stamp = 0.0
        self.motion = motion = np.zeros(MOTION.size)
        self.position, self.attitude = motion[MOTION.position], motion[MOTION.attitude]
        self.velocity, self.body_rate = motion[MOTION.velocity], motion[MOTION.body_rate]
        self.rotor_speeds = motion[MOTION.rotor_speeds]
        self.specific_force = motion[MOTION.specific_force]
        self.angular_acceleration = motion[MOTION.angular_acceleration]
        self.acceleration = motion[MOTION.acceleration]
        self.charge = np.array([supply.charge])
        self.dt = np.array([period])
        lag = vehicle.motor_time_constant
        self.rotors = ROTORS.pack(grip=1, spin=CLOCKWISE, spin_up_lag=lag, braking_lag=lag)
        self.parameters, self.surroundings = pack(vehicle), np.zeros(SURROUNDINGS.size)
        self.wind = self.surroundings[SURROUNDINGS.wind]
        self.force = self.surroundings[SURROUNDINGS.force]
        self.torque = self.surroundings[SURROUNDINGS.torque]
        acting = (effects.LAB if lab_air else effects.IDEAL) + (effects.FLOOR if floor else ())
        kernel = Kernel(
            step_function(acting),
            state=motion[: STATE.size],
            motion=motion,
            charge=self.charge,
            dt=self.dt,
            vehicle=self.parameters,
            battery=battery.pack(supply, vehicle),
            surroundings=self.surroundings,
            rotors=self.rotors,
            air=air.pack(lab_air or LabAir(), vehicle),
        )
        self.commands, self.height = kernel["commands"], kernel["height"]
        self._voltage = kernel["voltage"].data
        self.advance, self.drive = kernel.run, kernel.taking("commands")
        self.place(resting_state(0.0, 0.0))

    @property
    def voltage(self) -> float:
        """At the battery's terminals [V]."""
        return self._voltage[0]

    def place(self, state: Array) -> None:
        """Set the `STATE`, and hold its rotor speeds."""
        self.motion[: STATE.size] = state
        self.commands[:] = self.rotor_speeds
        period, self.dt[0] = self.dt[0], 0.0
        self.advance()
        self.dt[0] = period


def resting_state(x: float, y: float) -> Array:
    """Standing level on the floor with the motors off."""
    return STATE.pack(position=(x, y, 0.0), attitude=(1.0, 0.0, 0.0, 0.0))
