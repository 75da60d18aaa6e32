"""How the vehicle really moves, set against what its rotors and its plan would have it do.

The vehicle filter rests on the ground and while the rotors idle, which is when the guards and the
touchdown most need to know what holds the vehicle. So this takes its belief, and learns nothing.
"""

from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX, dot, exp, fmax, if_else, norm_2, sqrt, sum1, sumsqr, vertcat

from agile_control.config import Config
from agile_control.control.plan import ROW
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, State, ThrustCommand
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.belief import Belief, as_filed
from agile_control.core.model.filters import clip, length
from agile_control.core.model.layout import Layout
from agile_control.estimation.faults.hypotheses import SIDES

# Forces from outside, over the weight: more than ground effect gives; more than a wrong model
# feigns; and most of the vehicle.
TOUCHED, PRESSED, CARRIED = 0.25, 0.5, 0.7
BRIEF, STEADY = 0.06, 0.25  # s, the lags of the averages: for vibration, and for a loop's swings
RECOVERY = 3.0  # s in which a vehicle gets over a take-off, a blow or a wild plan
# How far a healthy vehicle's body rate swings about its plan's [rad/s, RMS]: by the short delay of
# any real one, and for each m/s, as the air shakes it.
_SWING, _SWING_BY_SPEED = 1.0, 0.035


class Evidence(NamedTuple):
    """Forces are over the weight."""

    push: float  # the force from outside: all that rotors and air do not explain
    support: float  # its upward part; 1 on the ground
    holding: float  # its part that points away from the planned position
    lift: float  # all that the accelerometer feels along the thrust axis; -1 on its back
    blow: float  # the accelerometer's mean since the last check, over the most that rotors give
    tilt: float  # rad
    spin: float  # rad/s of rotation that the plan does not have, with oscillations averaged out
    swing: float  # the oscillations, about the worst axis, over a healthy vehicle's largest
    drift: float  # m/s, the speed with oscillations averaged out
    load: float  # the busiest rotor's thrust, asked for or measured, over the most that it reaches
    planned_load: float  # the same in the plan, over `thrust_max`
    reserve: float  # the most that all rotors give
    planned_rate: float  # rad/s, the plan's highest body rate of late
    unanswered: float  # rad/s of the roll and pitch rate asked for, less twice what follows it


_GIVEN = Layout(
    position=3,
    velocity=3,
    attitude=4,
    body_rate=3,
    rotor_speeds=4,
    thrusts=4,
    asked_rate=3,
    planned=ROW.size,
    dt=1,
    samples=1,
)
_MEMORY = Layout(
    body_rate=3,
    speeds=4,
    asked=4,
    modelled=4,
    push=3,
    lift=1,
    missing=3,
    answer=7,
    trim=7,
    moments=49,
    spin=3,
    swings=3,
    rates=4,
    drift=3,
    loads=4,
    planned_rate=1,
)


class EvidenceFilter:
    """Gathers the evidence. `add` each sample's force, and keep `belief` fresh.

    After `look`, `loads` holds each rotor's load, `modelled_speeds` the speeds [rad/s] that the
    commands should have given, `swings` each axis's, and `moments` what `rank_wirings` takes.
    """

    def __init__(self, config: Config) -> None:
        self._memory = memory = np.zeros(_MEMORY.size)
        self._filed, self.belief = as_filed(config.vehicle), as_filed(config.vehicle)
        kernel = Kernel(_evidence(), memory=memory, belief=self.belief)
        kernel["thrust_max"][0] = config.vehicle.thrust_max
        kernel["takes_rates"][0] = config.link.takes_rates
        self.force_sum, self.samples = kernel["force_sum"], 0
        self._run = kernel.taking(*_GIVEN.sizes, giving="evidence")
        self.loads, self.modelled_speeds = memory[_MEMORY.loads], memory[_MEMORY.modelled]
        self.swings, self.moments = memory[_MEMORY.swings], memory[_MEMORY.moments].reshape(7, 7)

    def reset(self) -> None:
        """Forget the last flight."""
        self._memory[:] = self.force_sum[:] = self.samples = 0
        self.belief[:] = self._filed

    def add(self, specific_force: Array) -> None:
        """Count one sample [m/s^2]."""
        self.force_sum += specific_force
        self.samples += 1

    def look(self, state: State, command: ThrustCommand, planned: Array, dt: float) -> Evidence:
        """The evidence, `dt` [s] after the last. `planned` is a row of the plan."""
        if not self.samples:
            self.force_sum[:] = state.specific_force
        motion = state.position, state.velocity, state.attitude, state.body_rate, state.rotor_speeds
        asked = command.thrusts, command.body_rate
        evidence = self._run(*motion, *asked, planned, dt, self.samples or 1)
        self.samples = 0
        return Evidence._make(evidence.tolist())


@recipe
def _evidence() -> casadi.Function:
    given = symbols(**_GIVEN.sizes, force_sum=3, thrust_max=1, takes_rates=1, memory=_MEMORY.size)
    last, belief = _MEMORY.split(given["memory"]), Belief()
    vehicle = belief.vehicle.replace(thrust_max=given["thrust_max"])
    attitude, velocity, rate = given["attitude"], given["velocity"], given["body_rate"]
    planned, dt = given["planned"], given["dt"]
    kept = {"body_rate": rate, "asked": dynamics.speeds_for(given["thrusts"], vehicle)}

    def average(name: str, value: SX, lag: float) -> SX:
        kept[name] = last[name] + (1 - exp(-dt / lag)) * (value - last[name])
        return kept[name]

    asked = (kept["asked"] + last["asked"]) / 2
    kept["modelled"] = dynamics.speeds_after(last["modelled"], asked, dt, vehicle)
    top_speed = sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
    is_read = casadi.fabs(given["rotor_speeds"]) < casadi.inf
    kept["speeds"] = if_else(is_read, clip(given["rotor_speeds"], 0, top_speed), kept["modelled"])
    thrusts = dynamics.rotor_thrusts((kept["speeds"] + last["speeds"]) / 2, vehicle)

    force, collective = given["force_sum"] / given["samples"], dot(belief.effectiveness, thrusts)
    outside = force - dynamics.specific_force(attitude, velocity, collective, vehicle)
    push = average("push", quaternion.rotate(attitude, outside) / GRAVITY, BRIEF)
    error = given["position"] - planned[ROW.position]
    # A board that takes body rates finds its own thrusts, from the rate that is still missing.
    missing = average("missing", given["asked_rate"] - rate, vehicle.motor_time_constant)
    asking = if_else(given["takes_rates"], SIDES @ missing, thrusts - sum1(thrusts) / 4)
    answer = vertcat((rate - last["body_rate"]) / dt, asking)
    answer = average("answer", answer, BRIEF)
    answer -= average("trim", answer, STEADY)  # unequal rotors need unequal speeds just to hover
    average("moments", casadi.vec(answer @ answer.T), STEADY)
    loads = casadi.fmin(fmax(given["thrusts"], thrusts) / (belief.ceiling + 1e-9), 1)
    loads = average("loads", loads, STEADY)
    fading = exp(-dt / RECOVERY) * last["planned_rate"]
    kept["planned_rate"] = fmax(norm_2(planned[ROW.body_rate]), fading)
    astray = rate - planned[ROW.body_rate]
    spin = average("spin", astray, STEADY)
    # A vehicle that lags behind its plan's own turns swings about them too.
    healthy = _SWING + _SWING_BY_SPEED * norm_2(velocity) + kept["planned_rate"] / sqrt(2)
    # However violent a knock is, it must soon be forgotten.
    swings = average("swings", casadi.fmin(((astray - spin) / healthy) ** 2, 2), STEADY)
    rates = average("rates", vertcat(given["asked_rate"][:2], rate[:2]), STEADY)
    evidence = Evidence(
        push=norm_2(push),
        support=push[2],
        holding=dot(push, error) / sqrt(sumsqr(error) + 1e-6),
        lift=average("lift", force[2] / GRAVITY, BRIEF),
        blow=norm_2(force) / (4 * vehicle.thrust_max / vehicle.mass + GRAVITY),
        tilt=casadi.acos(clip(quaternion.body_z(attitude)[2], -1, 1)),
        spin=norm_2(spin),
        swing=sqrt(casadi.mmax(swings)),
        drift=norm_2(average("drift", velocity, STEADY)),
        load=casadi.mmax(loads),
        planned_load=casadi.mmax(planned[ROW.thrusts]) / vehicle.thrust_max,
        reserve=sum1(belief.usable) / (vehicle.mass * GRAVITY),
        planned_rate=kept["planned_rate"],
        unanswered=dot(rates[:2], rates[:2] - 2 * rates[2:]) / length(rates[:2]),
    )
    memory = _MEMORY.join(**kept)
    outputs = {
        # One bad sample must not poison the rest of the flight.
        "next_memory": if_else(sumsqr(memory) < casadi.inf, memory, given["memory"]),
        "next_force_sum": SX(3, 1),
        "evidence": vertcat(*evidence),
    }
    return function("evidence", {**given, "belief": belief.vector}, outputs)
