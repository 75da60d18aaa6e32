"""The inner loops: from rotor thrusts to rotor speeds."""

import math

import casadi
import numpy as np
from casadi import SX, dot, fmax, fmin, if_else, mmax, mmin, sqrt, sum1, vertcat

from agile_control.config.schema import Config
from agile_control.control.delay import cutoffs, for_yaw_found
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, RotorCommand, State, ThrustCommand
from agile_control.core.model import air, dynamics, quaternion, residual
from agile_control.core.model.dynamics import YAW_SIDE
from agile_control.core.model.filters import butterworth, clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle, pack

PID_CUTOFF = 40.0  # Hz, on the derivative term
PID_MEMORY = 12
LONGEST_STEP = 0.1  # s; a longer gap between samples is treated as this
_INPUTS = Layout(
    dt=1,
    airborne=1,
    body_rate=3,
    measured=4,
    thrusts=4,
    rate_set_point=3,
    allowed_for=3,
    inertia_factors=3,
)


class InnerLoop:
    """INDI, a body-rate PID, or the plain conversion, as `inner_loop` says."""

    def __init__(self, config: Config) -> None:
        self._memory = np.zeros(max(residual.MEMORY, PID_MEMORY))
        self._motors, self._speeds = np.zeros(4), np.zeros(4)
        self._stamp: float | None = None
        self._kind, self._own_delay = "", 0.0
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains or a new vehicle, keeping the filters' state."""
        control, self._period = config.control, 1 / config.sample_rate
        if _kind_of(config) != self._kind:
            self._kind = _kind_of(config)
            self._memory[:] = 0.0
            kept = {"memory": self._memory, "motors": self._motors, "speeds": self._speeds}
            self._kernel = Kernel(_inner_loop(self._kind), **kept)
            self._run = self._kernel.taking(*_INPUTS.sizes, giving="next_speeds")
        kernel = self._kernel
        kernel["is_observed"][0] = config.features.disturbance_observer
        kernel["vehicle"][...], self._cutoffs = pack(config.vehicle), control.indi_cutoff
        self.allow_for(self._own_delay)
        pid_gains = control.pid_proportional + control.pid_integral + control.pid_derivative
        kernel["pid_gains"][...] = pid_gains

    def allow_for(self, own_delay: float) -> None:
        """Take the stack's measured share [s] of the command delay."""
        self._own_delay = own_delay
        self._kernel["cutoff"][...] = cutoffs(self._cutoffs, own_delay)

    def reset(self) -> None:
        """Forget the past, as when the motors have stopped."""
        self._memory[:] = self._motors[:] = self._speeds[:] = 0.0
        self._stamp = None

    def step(
        self,
        stamp: float,
        body_rate: Array,
        rotor_speeds: Array,
        command: ThrustCommand,
        airborne: bool,
    ) -> Array:
        """Rotor speed commands [rad/s]. On the ground nothing winds up."""
        if command.is_on_three_rotors:
            # On three rotors, a correction that is shared among four would turn it the wrong way.
            return np.sqrt(command.thrusts / self._kernel["vehicle"][VEHICLE.thrust_coefficient])
        if self._stamp is None:
            dt = self._period
            self._motors[:] = self._speeds[:] = np.nan_to_num(rotor_speeds, posinf=0, neginf=0)
        else:
            dt = stamp - self._stamp
        self._stamp = stamp
        speeds: Array = self._run(
            min(dt, LONGEST_STEP) if dt > 0 else self._period,
            airborne,
            body_rate,
            rotor_speeds,
            command.thrusts,
            command.body_rate,
            command.external_torque,
            command.inertia_factors,
        )
        return speeds


class RateCommand:
    """Fills in what a board that takes thrust and body rates is sent."""

    def __init__(self, config: Config) -> None:
        kernel = Kernel(_felt_thrust(), vehicle=pack(config.modelled_vehicle()))
        self._felt = kernel.taking("attitude", "velocity", "specific_force", giving="collective")

    def fill(self, output: RotorCommand, command: ThrustCommand, state: State) -> None:
        """On the ground the rates are zero, since the board's integrator would wind up."""
        output.thrust, output.felt_thrust = sum(command.thrusts.tolist()), math.nan
        output.body_rate[:] = command.body_rate if command.airborne else 0.0
        if command.airborne and not state.imu_outage:
            output.felt_thrust = self._felt(state.attitude, state.velocity, state.specific_force)


@recipe
def _felt_thrust() -> casadi.Function:
    """The collective thrust [N] that explains the accelerometer, by the vehicle's file."""
    given, vehicle = symbols(attitude=4, velocity=3, specific_force=3), Vehicle()
    force = vehicle.mass * given["specific_force"][2]
    airspeed = quaternion.unrotate(given["attitude"], given["velocity"])
    collective = air.collective_for(force, airspeed, force, vehicle)
    return function("felt_thrust", {**given, "vehicle": vehicle.vector}, {"collective": collective})


def _kind_of(config: Config) -> str:
    """A board that takes body rates closes that loop itself."""
    return "none" if config.link.takes_rates else config.inner_loop


def _allow_for_spin_up(thrusts: SX, last_speeds: SX, vehicle: Vehicle, dt: SX) -> SX:
    """Thrusts that give the same yaw torque once the reaction to spinning up is counted.

    Only the yaw share of the thrusts is free, which leaves one equation for Newton's method.
    """
    bounded = clip(thrusts, vehicle.thrust_min, vehicle.thrust_max)
    limits = [YAW_SIDE * (limit - bounded) for limit in (vehicle.thrust_min, vehicle.thrust_max)]
    lowest, highest = mmax(fmin(*limits)), mmin(fmax(*limits))
    torque_gain = 4 * vehicle.torque_coefficient / vehicle.thrust_coefficient
    slowest = 0.05 * sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
    shift = dot(YAW_SIDE, dynamics.rotor_thrusts(last_speeds, vehicle) - bounded) / 4
    for _ in range(3):
        speeds = dynamics.speeds_for(bounded + YAW_SIDE * shift, vehicle)
        miss = (
            torque_gain * shift + dynamics.spin_up_torque((speeds - last_speeds) / dt, vehicle)[2]
        )
        speed_gain = sum1(1 / (2 * vehicle.thrust_coefficient * fmax(speeds, slowest)))
        slope = torque_gain + vehicle.rotor_inertia / dt * speed_gain
        shift = clip(shift - miss / slope, lowest, highest)
    return bounded + YAW_SIDE * shift


def _rate_pid(memory: SX, body_rate: SX, set_point: SX, gains: SX, dt: SX) -> tuple[SX, SX]:
    """An angular acceleration [rad/s^2] and the next memory."""
    error = set_point - body_rate
    # The integral may ask for as much as a rate error of 5 rad/s would.
    integral = clip(memory[:3] + gains[3:6] * error * dt, -5 * gains[:3], 5 * gains[:3])
    change, filtered = butterworth(memory[6:12], (body_rate - memory[3:6]) / dt, PID_CUTOFF, dt)
    return gains[:3] * error + integral - gains[6:] * change, vertcat(integral, body_rate, filtered)


@recipe
def _inner_loop(kind: str) -> casadi.Function:
    given = symbols(
        **_INPUTS.sizes,
        cutoff=3,
        is_observed=1,
        pid_gains=9,
        memory=max(residual.MEMORY, PID_MEMORY),
        motors=4,
        speeds=4,
    )
    filed = Vehicle()
    vehicle = filed.turning_slower(given["inertia_factors"])
    dt, airborne = given["dt"], given["airborne"]
    thrusts, memory, last_speeds = given["thrusts"], given["memory"], given["speeds"]
    body_rate, measured = given["body_rate"], given["measured"]

    modelled = dynamics.speeds_after(given["motors"], last_speeds, dt, vehicle)
    motors = if_else(casadi.fabs(measured) < casadi.inf, measured, modelled)

    if kind == "indi":
        cutoff = for_yaw_found(given["cutoff"], given["inertia_factors"])
        unexplained, memory = residual.torque_residual(
            memory, body_rate, motors, vehicle, cutoff, dt
        )
        # The outer controller has already allowed for what it knew when it ran.
        increment = dynamics.thrusts_for(0, given["allowed_for"] - unexplained, vehicle)
        # Without readings only the vehicle filter knows the motors, and it expects its own thrusts.
        is_needed = fmax(casadi.sumsqr(measured) < casadi.inf, 1 - given["is_observed"])
        thrusts = _allow_for_spin_up(
            thrusts + airborne * is_needed * increment, last_speeds, vehicle, dt
        )
    elif kind == "pid":
        change, pid_memory = _rate_pid(
            memory, body_rate, given["rate_set_point"], given["pid_gains"], dt
        )
        memory = vertcat(airborne * pid_memory, memory[PID_MEMORY:])
        torque = dynamics.torque_for(body_rate, change, vehicle)
        thrusts = dynamics.thrusts_for(sum1(thrusts), torque, vehicle)
    return function(
        f"inner_{kind}",
        {**given, "vehicle": filed.vector},
        {
            "next_speeds": dynamics.speeds_for(thrusts, vehicle),
            "next_motors": motors,
            "next_memory": memory,
        },
    )
