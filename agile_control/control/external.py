"""Commands from controllers that know only the vehicle's file, made to hold for the real one."""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import fmax, fmin

from agile_control.config.schema import Config
from agile_control.control.estimate import Estimate
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import dynamics
from agile_control.core.model.belief import STATE, Belief
from agile_control.core.model.filters import clip
from agile_control.core.model.vehicle import Vehicle, pack

# A rate loop of this gain times the motors' time constant is well damped. Yaw has little torque.
_RATE_GAINS = casadi.DM([0.6, 0.6, 0.3])
FASTEST = 100.0  # rad/s; no gyro reads as much, so such a command is a mistake


class ExternalCommand(NamedTuple):
    """Rotor thrusts [N]. With a body rate [rad/s], only their sum counts."""

    thrusts: Array
    body_rate: Array | None


class Trim:
    """Cancels every torque that the observer sees and the file does not have."""

    def __init__(self, config: Config) -> None:
        kernel = Kernel(_trim(), nominal=pack(config.modelled_vehicle()))
        self._trim = kernel.taking("state", "belief", "thrusts", "body_rate", giving="trimmed")

    def thrusts(self, command: ExternalCommand, state: Estimate) -> Array:
        """Rotor thrusts [N] within the limits."""
        body_rate = np.nan if command.body_rate is None else command.body_rate
        trimmed: Array = self._trim(state.vector, state.belief, command.thrusts, body_rate)
        return trimmed


@recipe
def _trim() -> casadi.Function:
    given, belief, nominal = symbols(state=STATE.size, thrusts=4, body_rate=3), Belief(), Vehicle()
    state, limits = given["state"], (nominal.thrust_min, nominal.thrust_max)
    thrusts = clip(given["thrusts"], *limits)
    wanted = casadi.if_else(
        casadi.fabs(given["body_rate"]) < casadi.inf,
        _RATE_GAINS / nominal.motor_time_constant * (given["body_rate"] - state[STATE.body_rate]),
        Belief.undisturbed(nominal).angular_acceleration(state, thrusts),
    )
    missing = belief.vehicle.inertia * (wanted - belief.angular_acceleration(state, thrusts))
    trimmed = thrusts + dynamics.thrusts_for(0, missing, belief.vehicle)
    yaw = casadi.dot(dynamics.YAW_SIDE, trimmed) / 4
    trimmed -= dynamics.YAW_SIDE * yaw
    # At the upper limit, the collective gives way to the tilt. Yaw gets what is left.
    trimmed = clip(trimmed - fmax(casadi.mmax(trimmed) - limits[1], 0), *limits)
    room = [dynamics.YAW_SIDE * (limit - trimmed) for limit in limits]
    yaw = clip(yaw, casadi.mmax(fmin(*room)), casadi.mmin(fmax(*room)))
    return function(
        "trim",
        {**given, "belief": belief.vector, "nominal": nominal.vector},
        {"trimmed": trimmed + dynamics.YAW_SIDE * yaw},
    )
