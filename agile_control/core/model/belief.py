"""The controllers' model: a vehicle, the disturbances on it, and how it moves."""

from typing import Any

import numpy as np
from casadi import SX, fmax, sqrt, sum1, vertcat
from numpy.typing import NDArray

from agile_control.core.model import GRAVITY, dynamics, quaternion, vehicle
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE

# The controllers' state. Thrusts are measured by the vehicle file's thrust coefficient.
STATE = Layout(position=3, velocity=3, attitude=4, body_rate=3, thrusts=4)
RIGID_STATES = STATE.starts["thrusts"]

BELIEF = Layout(
    **VEHICLE.sizes,
    force=3,  # N, world, from outside
    torque=3,  # N m, body, from outside
    effectiveness=4,  # the share of its thrust that each rotor gives: 0 without a propeller
    ceiling=4,  # N, the highest thrust that each motor reaches: 0 once it has stopped
    rate_lag=1,  # of a board's rate loop, over the file's
    pace=1,  # the share of its bandwidth at which a controller may fly a model this uncertain
)


def as_filed(section: Any) -> NDArray[np.float64]:
    """The values for `Belief.vector` of a vehicle that is just as its `vehicle` section says."""
    filed = VEHICLE.split(vehicle.pack(section))
    return BELIEF.pack(**filed, effectiveness=1, ceiling=section.thrust_max, rate_lag=1, pace=1)


class Belief:
    """A vehicle as it seems to be, with the parts of `BELIEF`.

    Thrusts go by the rotors' speeds and the file's coefficient. Times `effectiveness`, they act.
    """

    def __init__(self, vector: SX | None = None) -> None:
        self.vector = SX.sym("belief", BELIEF.size) if vector is None else vector
        self.vehicle = vehicle.Vehicle(self.vector[: VEHICLE.size])
        self.force, self.torque = self.vector[BELIEF.force], self.vector[BELIEF.torque]
        self.effectiveness = self.vector[BELIEF.effectiveness]
        self.ceiling, self.pace = self.vector[BELIEF.ceiling], self.vector[BELIEF.pace]
        self.usable = self.effectiveness * self.ceiling  # N, the most that each rotor gives

    @classmethod
    def undisturbed(cls, nominal: vehicle.Vehicle) -> "Belief":
        """The belief that the vehicle is just as its file says."""
        filed = VEHICLE.split(nominal.vector)
        return cls(
            BELIEF.join(**filed, effectiveness=1, ceiling=nominal.thrust_max, rate_lag=1, pace=1)
        )

    def acceleration(self, attitude: SX, velocity: SX, collective: SX) -> SX:
        """In the world frame [m/s^2]."""
        felt = dynamics.specific_force(attitude, velocity, collective, self.vehicle)
        return dynamics.acceleration(attitude, felt) + self.force / self.vehicle.mass

    def outside_torque(self, attitude: SX, velocity: SX, collective: SX) -> SX:
        """All torque but that of the thrusts [N m, body]."""
        return dynamics.air_torque(attitude, velocity, collective, self.vehicle) + self.torque

    def angular_acceleration(self, state: SX, thrusts: SX) -> SX:
        """In the body frame [rad/s^2]."""
        thrusts = self.effectiveness * thrusts
        torque = dynamics.thrust_torque(thrusts, self.vehicle)
        torque += self.outside_torque(state[STATE.attitude], state[STATE.velocity], sum1(thrusts))
        return dynamics.angular_acceleration(state[STATE.body_rate], torque, self.vehicle)

    def thrusts_after(self, thrusts: SX, commands: SX, elapsed: SX) -> SX:
        """Rotor thrusts [N] some seconds into a constant command; the lag is in rotor speed."""
        # The offset keeps the square root's slope finite at zero thrust.
        offset = 0.05 * self.vehicle.mass * GRAVITY / 4
        start, end = (sqrt(fmax(f + offset, offset / 4)) for f in (thrusts, commands))
        return dynamics.speeds_after(start, end, elapsed, self.vehicle) ** 2 - offset

    def step(self, state: SX, commands: SX, dt: SX) -> SX:
        """The state after `dt`. With only the 13 rigid-body states, thrusts follow at once."""
        lagging = state.numel() == STATE.size

        def derivative(timed: SX) -> SX:
            thrusts = commands
            if lagging:
                thrusts = self.thrusts_after(state[STATE.thrusts], commands, timed[-1])
            collective = sum1(self.effectiveness * thrusts)
            return vertcat(
                timed[STATE.velocity],
                self.acceleration(timed[STATE.attitude], timed[STATE.velocity], collective),
                quaternion.derivative(timed[STATE.attitude], timed[STATE.body_rate]),
                self.angular_acceleration(timed, thrusts),
                1,
            )

        rigid = dynamics.runge_kutta(derivative, vertcat(state[:RIGID_STATES], 0), dt)[:-1]
        return (
            vertcat(rigid, self.thrusts_after(state[STATE.thrusts], commands, dt))
            if lagging
            else rigid
        )
