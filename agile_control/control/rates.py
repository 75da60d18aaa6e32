"""From rotor thrusts to the set point of a body-rate loop."""

from functools import cache

import casadi
import numpy as np

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.control.estimate import Estimate
from agile_control.messages import Array
from agile_control.model.belief import STATE, Belief


class RateSetPoint:
    """The body rate that some thrusts would give within the loop's time constant."""

    def __init__(self, config: Config) -> None:
        gain = np.array(config.control.pid_proportional)
        if config.link.takes_rates:
            gain[:] = 1 / np.array(config.vehicle.rate_time_constant)
        self._kernel = Kernel(_rate_set_point(), gain=gain)

    def for_thrusts(self, thrusts: Array, state: Estimate) -> Array:
        """In the body frame [rad/s]."""
        kernel = self._kernel
        kernel["state"][:], kernel["belief"][:] = state.vector, state.belief
        kernel["commands"][:] = thrusts
        kernel.run()
        return kernel["set_point"]


@cache
def _rate_set_point() -> casadi.Function:
    given, belief = symbols(state=STATE.size, commands=4, gain=3), Belief()
    rate = given["state"][STATE.body_rate]
    set_point = (
        rate + belief.angular_acceleration(given["state"], given["commands"]) / given["gain"]
    )
    return function("rate_set_point", {**given, "belief": belief.vector}, {"set_point": set_point})
