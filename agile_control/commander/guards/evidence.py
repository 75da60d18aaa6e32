"""How the vehicle really moves, set against what its rotors and its plan would have it do."""

from functools import cache
from operator import attrgetter
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX, dot, exp, fmax, fmin, if_else, norm_2, sqrt, sum1, sumsqr, vertcat

from agile_control.config import Config
from agile_control.control.plan import ROW
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array, State
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack

_QUICK, _BRIEF, _STEADY = 0.02, 0.06, 0.25  # s, the lags of the averages
_BALANCE_TIME = 3.0  # s, long beside a swing
_PLAN_MEMORY = 3.0  # s in which a vehicle may still be recovering from a wild plan
_LEAST_ANSWER = 0.3  # of the rotors' torque; a vehicle with three times its file's inertia gives it


class Evidence(NamedTuple):
    """Forces are over the weight, and torques over what the rotors can give at hover thrust."""

    push: float  # the force from outside: all that rotors and air do not explain
    support: float  # its upward part; 1 on the ground
    holding: float  # its part that points away from the planned position
    blow: float  # the accelerometer's mean since the last check
    unanswered_tilt: float  # the rotors' roll and pitch torque, where the vehicle does not follow
    unanswered_yaw: float  # the same about z
    tilt: float  # rad
    spin: float  # rad/s of rotation that the plan does not have, with oscillations averaged out
    drift: float  # m/s, the speed with oscillations averaged out
    load: float  # the busiest rotor's thrust, asked for or measured, over `thrust_max`
    planned_load: float  # the same in the plan
    rotor_shortfall: float  # the factor by which one rotor alone is slower than commanded
    planned_rate: float  # rad/s, the plan's highest body rate of late


_STATE = {"position": 3, "velocity": 3, "attitude": 4, "body_rate": 3, "rotor_speeds": 4}
_of_state = attrgetter(*_STATE)
_GIVEN = dict(**_STATE, thrusts=4, planned=ROW.size, dt=1, samples=1)
_MEMORY = Layout(
    started=1,
    body_rate=3,
    speeds=4,
    asked=4,
    modelled=4,
    push=3,
    felt=3,
    explained=3,
    unanswered=2,
    imbalance=3,
    collective=1,
    spin=3,
    drift=3,
    loads=4,
    load=1,
    reached=4,
    wanted=4,
    planned_rate=1,
)
# Roll, pitch and yaw of each. `felt` is by the gyro, `explained` by the rotor speeds, and
# `commanded` by the outer controller's thrusts through the motors' lag. The last two leave out
# what only holds a vehicle in balance, since that swings with the thrust and turns nothing.
SIGNALS = Layout(rate_error=3, felt=3, explained=3, commanded=3)


class EvidenceFilter:
    """Gathers the evidence. Give each sample's specific force to `add`.

    After `look`, `signals` holds `SIGNALS`, `loads` each rotor's load, and `modelled_speeds` the
    speeds [rad/s] that the commands should have given.
    """

    def __init__(self, config: Config) -> None:
        self._memory = memory = np.zeros(_MEMORY.size)
        kernel = Kernel(_evidence(), memory=memory, vehicle=pack(config.vehicle))
        self.force_sum, self.samples = kernel["force_sum"], 0
        self.signals = kernel["signals"]
        self._run = kernel.taking(*_GIVEN, giving="evidence")
        self.loads, self.modelled_speeds = memory[_MEMORY.loads], memory[_MEMORY.modelled]

    def reset(self) -> None:
        """Forget the last flight."""
        self._memory[:] = self.force_sum[:] = self.samples = 0

    def add(self, specific_force: Array) -> None:
        """Count one sample [m/s^2]."""
        self.force_sum += specific_force
        self.samples += 1

    def look(self, state: State, thrusts: Array, planned: Array, dt: float) -> Evidence:
        """The evidence, `dt` [s] after the last. `planned` is a row of the plan."""
        if not self.samples:
            self.force_sum[:] = state.specific_force
        evidence = self._run(*_of_state(state), thrusts, planned, dt, self.samples or 1)
        self.force_sum.fill(0.0)
        self.samples = 0
        return Evidence._make(evidence.tolist())


@cache
def _evidence() -> casadi.Function:
    given, vehicle = symbols(**_GIVEN, force_sum=3, memory=_MEMORY.size), Vehicle()
    last = _MEMORY.split(given["memory"])
    attitude, velocity, rate = given["attitude"], given["velocity"], given["body_rate"]
    planned, dt, started = given["planned"], given["dt"], last["started"]
    kept = {"started": 1, "body_rate": rate}

    def average(name: str, value: SX, lag: float) -> SX:
        kept[name] = last[name] + (1 - exp(-dt / lag)) * (value - last[name])
        return kept[name]

    asked = dynamics.speeds_for(given["thrusts"], vehicle)
    kept["asked"] = asked
    modelled = dynamics.speeds_after(last["modelled"], (asked + last["asked"]) / 2, dt, vehicle)
    top_speed = sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
    is_read = casadi.fabs(given["rotor_speeds"]) < casadi.inf
    speeds = if_else(is_read, clip(given["rotor_speeds"], 0, top_speed), modelled)
    kept["speeds"], kept["modelled"] = speeds, modelled
    earlier = if_else(started, last["speeds"], speeds)
    thrusts = dynamics.rotor_thrusts((speeds + earlier) / 2, vehicle)

    force = given["force_sum"] / given["samples"]
    outside = force - dynamics.specific_force(attitude, velocity, sum1(thrusts), vehicle)
    push = average("push", quaternion.rotate(attitude, outside) / GRAVITY, _BRIEF)
    error = given["position"] - planned[ROW.position]

    levers = vertcat(
        vehicle.arm_y, vehicle.arm_x, vehicle.torque_coefficient / vehicle.thrust_coefficient
    )
    unit = vehicle.mass * GRAVITY * levers
    turning = started * (rate - last["body_rate"]) / dt
    felt = dynamics.torque_for((rate + last["body_rate"]) / 2, turning, vehicle)
    felt -= dynamics.air_torque(attitude, velocity, sum1(thrusts), vehicle)
    felt -= dynamics.spin_up_torque((speeds - earlier) / dt, vehicle)
    explained = dynamics.thrust_torque(thrusts, vehicle)
    intended = dynamics.rotor_thrusts((modelled + last["modelled"]) / 2, vehicle)
    lever = average("imbalance", explained - felt, _BALANCE_TIME)
    lever = lever / (average("collective", sum1(thrusts), _BALANCE_TIME) + 1e-6)
    signals = SIGNALS.join(
        rate_error=rate - planned[ROW.body_rate],
        felt=felt / unit,
        explained=(explained - lever * sum1(thrusts)) / unit,
        commanded=(dynamics.thrust_torque(intended, vehicle) - lever * sum1(intended)) / unit,
    )
    felt = average("felt", signals[SIGNALS.felt], _QUICK)
    explained = average("explained", explained / unit, _QUICK)
    missing = explained * (explained - felt / _LEAST_ANSWER)
    unanswered = average("unanswered", vertcat(sum1(missing[:2]), missing[2]), _BRIEF)

    loads = fmax(given["thrusts"] / vehicle.thrust_max, (speeds / top_speed) ** 2)
    average("loads", loads, _STEADY)
    # The offset keeps a rotor that is told to stop out of it.
    offset = 0.1 * top_speed
    reached, wanted = average("reached", speeds, _BRIEF), average("wanted", modelled, _BRIEF)
    shares = (reached + offset) / (wanted + offset)
    slowest = casadi.mmin(shares)
    fading = exp(-dt / _PLAN_MEMORY) * last["planned_rate"]
    kept["planned_rate"] = fmax(norm_2(planned[ROW.body_rate]), fading)
    evidence = Evidence(
        push=norm_2(push),
        support=push[2],
        holding=dot(push, error) / sqrt(sumsqr(error) + 1e-6),
        blow=norm_2(force) / GRAVITY,
        unanswered_tilt=sqrt(fmax(unanswered[0], 0)),
        unanswered_yaw=sqrt(fmax(unanswered[1], 0)),
        tilt=casadi.acos(clip(quaternion.body_z(attitude)[2], -1, 1)),
        spin=norm_2(average("spin", signals[SIGNALS.rate_error], _STEADY)),
        drift=norm_2(average("drift", velocity, _STEADY)),
        load=average("load", casadi.mmax(loads), 2 * _BRIEF),
        planned_load=casadi.mmax(planned[ROW.thrusts]) / vehicle.thrust_max,
        rotor_shortfall=fmin((sum1(shares) - slowest) / 3, 1) / slowest,
        planned_rate=kept["planned_rate"],
    )
    memory = _MEMORY.join(**kept)
    outputs = {
        # One bad sample must not poison the rest of the flight.
        "next_memory": if_else(sumsqr(memory) < casadi.inf, memory, given["memory"]),
        "evidence": vertcat(*evidence),
        "signals": signals,
    }
    return function("evidence", {**given, "vehicle": vehicle.vector}, outputs)
