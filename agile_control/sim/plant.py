"""The simulated vehicle: rigid body, motors, battery and floor, integrated by RK4."""

from functools import cache

import casadi
import numpy as np
from casadi import SX, exp, fmax, fmin, sum1, vertcat

from agile_control.codegen import Kernel, function
from agile_control.config.simulation import BatteryConfig
from agile_control.config.vehicle import VehicleConfig
from agile_control.messages import Array
from agile_control.model import dynamics, quaternion
from agile_control.model.vehicle import Vehicle, pack
from agile_control.sim import battery, ground

# Where each quantity lies in `Plant.motion`.
POSITION, ATTITUDE, VELOCITY = slice(0, 3), slice(3, 7), slice(7, 10)
BODY_RATE, ROTOR_SPEEDS = slice(10, 13), slice(13, 17)
SPECIFIC_FORCE, ANGULAR_ACCELERATION, ACCELERATION = slice(17, 20), slice(20, 23), slice(23, 26)
BODY, STATE, MOTION_SIZE = slice(0, 13), slice(0, 17), 26


@cache
def step_function(floor: bool) -> casadi.Function:
    """One step under constant rotor commands."""
    vehicle, supply = Vehicle(), battery.Battery()
    state, commands, charge, dt = (
        SX.sym("state", STATE.stop),
        SX.sym("commands", 4),
        SX.sym("charge"),
        SX.sym("dt"),
    )
    wind, force, torque = SX.sym("wind", 3), SX.sym("force", 3), SX.sym("torque", 3)
    targets = fmin(fmax(commands, 0), supply.speed_limit(charge, state[ROTOR_SPEEDS]))

    def speeds_after(elapsed: SX) -> SX:
        # Solved exactly, so that motors quicker than the step stay stable.
        decay = exp(-elapsed / vehicle.motor_time_constant)
        return targets + (state[ROTOR_SPEEDS] - targets) * decay

    def accelerations(body: SX, speeds: SX) -> tuple[SX, SX, SX]:
        attitude, velocity, body_rate = body[ATTITUDE], body[VELOCITY], body[BODY_RATE]
        push, righting = (
            ground.contact(body[POSITION], attitude, velocity, body_rate, vehicle)
            if floor
            else (0, 0)
        )
        thrusts = dynamics.rotor_thrusts(speeds, vehicle)
        felt = dynamics.specific_force(attitude, velocity - wind, sum1(thrusts), vehicle)
        felt += (quaternion.unrotate(attitude, force) + push) / vehicle.mass
        total_torque = (
            dynamics.thrust_torque(thrusts, vehicle)
            + dynamics.spin_up_torque(
                dynamics.motor_acceleration(speeds, targets, vehicle), vehicle
            )
            + dynamics.gyroscopic_torque(speeds, body_rate, vehicle)
            + torque
            + righting
        )
        angular = dynamics.angular_acceleration(body_rate, total_torque, vehicle)
        return felt, angular, dynamics.acceleration(attitude, felt)

    def derivative(body_and_time: SX) -> SX:
        body = body_and_time[BODY]
        _, angular, linear = accelerations(body, speeds_after(body_and_time[-1]))
        turning = quaternion.derivative(body[ATTITUDE], body[BODY_RATE])
        return vertcat(body[VELOCITY], turning, linear, angular, 1)

    body = dynamics.runge_kutta(derivative, vertcat(state[BODY], 0), dt)[BODY]
    body[ATTITUDE] = quaternion.normalised(body[ATTITUDE])
    speeds = speeds_after(dt)
    charge_left = supply.drained(charge, speeds, dt)
    inputs = {"state": state, "commands": commands, "charge": charge, "dt": dt}
    inputs |= {"wind": wind, "force": force, "torque": torque}
    inputs |= {"vehicle": vehicle.vector, "battery": supply.vector}
    outputs = {
        "motion": vertcat(body, speeds, *accelerations(body, speeds)),
        "charge_left": charge_left,
        "voltage": supply.voltage(charge_left, speeds),
    }
    return function("plant" if floor else "plant_in_the_air", inputs, outputs)


class Plant:
    """The truth. Its arrays are updated in place, and all hold at `stamp`.

    Write the inputs, then call `advance()` to move on by `dt[0]` seconds. The inputs are
    `commands` [rad/s], `wind` [m/s, world], `force` [N, world] and `torque` [N m, body].
    """

    def __init__(
        self, vehicle: VehicleConfig, supply: BatteryConfig, period: float, floor: bool = True
    ) -> None:
        self.vehicle = vehicle
        self.stamp = 0.0
        self.motion = motion = np.zeros(MOTION_SIZE)
        self.position, self.attitude = motion[POSITION], motion[ATTITUDE]
        self.velocity, self.body_rate = motion[VELOCITY], motion[BODY_RATE]
        self.rotor_speeds, self.specific_force = motion[ROTOR_SPEEDS], motion[SPECIFIC_FORCE]
        self.angular_acceleration = motion[ANGULAR_ACCELERATION]
        self.acceleration = motion[ACCELERATION]
        self.charge = np.array([supply.charge])
        self.dt = np.array([period])
        self._kernel = kernel = Kernel(
            step_function(floor),
            state=motion[STATE],
            motion=motion,
            charge=self.charge,
            charge_left=self.charge,
            dt=self.dt,
            vehicle=pack(vehicle),
            battery=battery.pack(supply, vehicle),
        )
        self.commands, self.wind = kernel["commands"], kernel["wind"]
        self.force, self.torque = kernel["force"], kernel["torque"]
        self._voltage = kernel["voltage"].data
        self.advance = kernel.run
        self.place(resting_state(0.0, 0.0))

    @property
    def voltage(self) -> float:
        """At the battery's terminals [V]."""
        return self._voltage[0]

    def place(self, state: Array) -> None:
        """Set position, attitude, velocity, body rate and rotor speeds, and hold those speeds."""
        self.motion[STATE] = state
        self.commands[:] = self.rotor_speeds
        period, self.dt[0] = self.dt[0], 0.0
        self.advance()
        self.dt[0] = period


def resting_state(x: float, y: float) -> Array:
    """Standing level on the floor with the motors off."""
    state = np.zeros(STATE.stop)
    state[POSITION], state[ATTITUDE] = (x, y, 0.0), (1.0, 0.0, 0.0, 0.0)
    return state
