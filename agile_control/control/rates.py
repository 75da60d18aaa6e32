"""From rotor thrusts to the set point of a body-rate loop."""

import math

import casadi
import numpy as np
from casadi import DM, exp, if_else

from agile_control.config.schema import Config
from agile_control.control.estimate import LONGEST_STEP, Estimate
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.core.model.belief import BELIEF, STATE, Belief
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.reference.yawing import YAW_SHARE

# With less lag than about the inverse of the controllers' rate gains, the set point would follow
# the measured rate, and that positive feedback rings up a board's lightly damped loop.
LEAST_LAGS = (0.035, 0.035, 0.11)  # s
# At those lags [rad/s]. They fall as the lag grows, or the correction would ring the loop up.
BANDWIDTHS = (20.0, 20.0, 0.0)  # a board's yaw loop is too slow to correct
SMOOTHING = 0.008  # s; boards differentiate the set point, so a step saturates the motors
LEAD = 0.6  # share kept of the controller's lead against the motors' lag; a board adds its own
MOST_SHORTFALL = 3.0  # rad/s; it must not wind up while the board's motors are at their limit
RINGING = 0.4  # rad/s of quick misses, at which the correction has half its bandwidth
# In rad/s: what was last wanted and sent, what a first-order loop would give, and the miss. Then
# the mean square of the quick misses, over that of `RINGING`.
MEMORY = Layout(wanted=3, set_point=3, expected=3, shortfall=3, ringing=1)


class RateSetPoint:
    """The body rate that some thrusts would give within the loop's time constant.

    A board's loop gives way to the air's moments, and has no single lag. So, like INDI, this
    observes by how much the rates fall short of a first-order response, and asks for that too.
    """

    def __init__(self, config: Config) -> None:
        lag = 1 / np.array(config.control.pid_proportional)
        self._is_a_boards = config.link.takes_rates
        if self._is_a_boards:
            lag[:] = np.maximum(config.vehicle.rate_time_constant, LEAST_LAGS)
        self._step = Kernel(
            _rate_set_point(), lag=lag, is_a_boards=np.array([self._is_a_boards], float)
        ).taking("state", "belief", "commands", "observes", "dt", giving="set_point")
        self._time = -math.inf

    def for_thrusts(self, thrusts: Array, state: Estimate) -> Array:
        """In the body frame [rad/s]."""
        dt, self._time = state.measured.time - self._time, state.measured.time
        dt = dt if self._is_a_boards and dt < LONGEST_STEP else -1.0
        set_point: Array = self._step(state.vector, state.belief, thrusts, state.is_observed, dt)
        return set_point


@recipe
def _rate_set_point() -> casadi.Function:
    """A negative `dt` begins afresh."""
    given = symbols(
        state=STATE.size, commands=4, lag=3, is_a_boards=1, dt=1, observes=1, memory=MEMORY.size
    )
    belief, last, lag, dt = Belief(), MEMORY.split(given["memory"]), given["lag"], given["dt"]
    # A slow answer may be a delay, so the lag grows only by what the lowered pace makes up for.
    lag *= casadi.sqrt(belief.vector[BELIEF.rate_lag])
    goes_on = casadi.logic_and(dt >= 0, casadi.sumsqr(given["memory"]) < casadi.inf)
    rate = given["state"][STATE.body_rate]

    def follow(name: str, target: casadi.SX, pace: casadi.SX | DM | float) -> casadi.SX:
        return last[name] + (1 - exp(-dt * pace)) * (target - last[name])

    expected = if_else(goes_on, follow("expected", last["wanted"], 1 / lag), rate)
    bandwidths = (
        DM(BANDWIDTHS)
        * casadi.sqrt(DM(LEAST_LAGS) / lag)
        / casadi.sqrt(belief.vector[BELIEF.rate_lag])
    )
    # With a delay that the file lacks, the correction itself rings, and must then give way.
    unmet = casadi.sumsqr((expected - rate - last["shortfall"])[:2]) / RINGING**2
    ringing = if_else(
        goes_on, follow("ringing", unmet, if_else(unmet > last["ringing"], 10, 0.5)), 0
    )
    shortfall = follow("shortfall", expected - rate, bandwidths / (1 + ringing**2))
    shortfall = clip(shortfall, -MOST_SHORTFALL, MOST_SHORTFALL)
    shortfall = if_else(casadi.logic_and(goes_on, given["observes"]), shortfall, 0)
    lead = given["commands"] - given["state"][STATE.thrusts]
    thrusts = given["commands"] - if_else(goes_on, 1 - LEAD, 0) * lead
    acceleration = belief.angular_acceleration(given["state"], thrusts)
    # Behind a board no outside torque is learnt: what is left is the probing, which must be felt.
    acceleration -= given["is_a_boards"] * belief.torque / belief.vehicle.inertia
    wanted = rate + lag * acceleration + shortfall
    step = follow("set_point", wanted, 1 / SMOOTHING) - last["set_point"]
    vehicle = belief.vehicle
    lever = vehicle.torque_coefficient / vehicle.thrust_coefficient
    collective = casadi.fmax(casadi.sum1(thrusts), vehicle.mass * GRAVITY / 2)
    most = YAW_SHARE * lever * collective / vehicle.inertia[2] * dt
    step[2] = clip(step[2], -most, most)
    set_point = if_else(goes_on, last["set_point"] + step, wanted)
    memory = MEMORY.join(
        wanted=wanted, set_point=set_point, expected=expected, shortfall=shortfall, ringing=ringing
    )
    outputs = {"set_point": set_point, "next_memory": memory}
    return function("rate_set_point", {**given, "belief": belief.vector}, outputs)
