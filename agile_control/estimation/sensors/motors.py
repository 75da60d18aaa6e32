"""The rotor speeds: which readings can be true, the thrusts, and the most that is left to give."""

from typing import NamedTuple

import casadi
from casadi import (
    SX,
    dot,
    exp,
    fabs,
    fmax,
    fmin,
    if_else,
    logic_and,
    mmax,
    sqrt,
    sum1,
    sumsqr,
    vertcat,
)

from agile_control.core.messages.fields import Array
from agile_control.core.model import dynamics
from agile_control.core.model.dynamics import YAW_SIDE
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

SMOOTHING_TIME = 0.008  # s in which readings override the motor model
CEILING_FALL_TIME = 0.05  # s
CEILING_RECOVERY = 0.01  # of the top speed, each second
SHORTFALL = 0.02  # of the speed, beyond which the rotors count as held back
LEAST_CEILING = 0.75  # of the top speed; a shortfall lower down has another cause
QUICKEST_MOTOR = 1.5  # times as quick as the vehicle file's
SPEED_NOISE = 0.08  # of the speed; the most that noise adds to a change
BRIEF_OUTAGE, LONG_OUTAGE = 0.02, 0.06  # s without a reading, between which the trust fades

# The smoothed speeds, a mean speed that they have surely reached, the share of the top speed, and
# for how long [s] a reading has been missing.
MEMORY = Layout(estimate=4, sure_speed=1, ceiling=1, outage=1)


class Rotors(NamedTuple):
    """The rotors after one more reading."""

    memory: SX
    thrusts: SX  # N
    speeds: SX  # rad/s, the readings, or the motor model's if any is missing
    ceiling: SX  # N, the highest thrust that a rotor reaches, which falls with the battery
    are_read: SX  # whether this sample has all four readings
    trust: SX  # 1 while `speeds` rest on readings, and 0 once one has long been missing


def fresh_memory(rotor_speeds: Array, are_read: bool = True) -> Array:
    """The memory for rotors that turn at these speeds."""
    return MEMORY.pack(estimate=rotor_speeds, ceiling=1.0, outage=0.0 if are_read else LONG_OUTAGE)


def track(memory: SX, commands: SX, measured: SX, vehicle: Vehicle, dt: SX) -> Rotors:
    """One step, from the `commands` [N] that acted and the `measured` speeds [rad/s]."""
    estimate, sure_speed, ceiling, outage = MEMORY.split(memory).values()
    asked = dynamics.speeds_for(commands, vehicle)

    modelled = dynamics.speeds_after(estimate, asked, dt, vehicle)
    # Readings hold what the inner loop adds, and the model does not: a mix shows a false torque.
    are_read = sumsqr(measured) < casadi.inf
    speeds = if_else(are_read, measured, modelled)
    innovation = speeds - modelled
    # With rotor inertia, the inner loop gets the asked yaw torque from other speeds than asked.
    innovation -= (vehicle.rotor_inertia > 0) * YAW_SIDE * dot(YAW_SIDE, innovation) / 4
    estimate = modelled + (1 - exp(-dt / SMOOTHING_TIME)) * innovation

    # Even motors half as quick as the file's would have reached this mean speed.
    gap = sum1(asked) / 4 - sure_speed
    sure_speed += if_else(gap < 0, 1, 1 - exp(-dt / (2 * vehicle.motor_time_constant))) * gap
    fastest = mmax(speeds) / _top_speed(vehicle)
    held_back = logic_and(sum1(speeds) / 4 < (1 - SHORTFALL) * sure_speed, fastest > LEAST_CEILING)
    fall = (1 - exp(-dt / CEILING_FALL_TIME)) * (fastest - ceiling)
    ceiling = fmin(ceiling + if_else(held_back, fall, CEILING_RECOVERY * dt), 1)
    outage = clip(outage + if_else(are_read, -dt, dt), 0, LONG_OUTAGE)
    return Rotors(
        MEMORY.join(estimate=estimate, sure_speed=sure_speed, ceiling=ceiling, outage=outage),
        dynamics.rotor_thrusts(estimate, vehicle),
        speeds,
        ceiling**2 * vehicle.thrust_max,
        are_read,
        fmin((LONG_OUTAGE - outage) / (LONG_OUTAGE - BRIEF_OUTAGE), 1),
    )


def plausible_speeds(reading: SX, held: SX, age: SX, dt: SX, vehicle: Vehicle, idle: SX) -> SX:
    """Which rotor readings can be true, given the last true ones and their `age` [s]."""
    top = _top_speed(vehicle)
    # ESCs report zero when telemetry fails. No rotor stops in a tick, nor alone for long.
    others_turn = sum1(if_else(reading > idle, 1, 0)) >= 1
    dropped = (reading == 0) * (held > idle) * others_turn * (dt < vehicle.motor_time_constant)
    # A refused reading makes the held one older, so a lasting change is soon believed.
    reach = QUICKEST_MOTOR * top * age / vehicle.motor_time_constant
    reachable = fabs(reading - held) < reach + SPEED_NOISE * fmax(held, idle)
    return (reading > -idle) * (reading < 2 * top) * (1 - dropped) * reachable


def stand_in_speeds(valid: SX, reading: SX, held: SX, throttle: SX, dt: SX, vehicle: Vehicle) -> SX:
    """The speeds, with one that is missing drifting to the others', or else to the throttle's."""
    others = sum1(if_else(valid, reading, 0)) / fmax(sum1(valid), 1)
    by_throttle = if_else(
        logic_and(throttle >= 0, throttle <= 1), throttle * _top_speed(vehicle), held
    )
    target = if_else(mmax(valid), vertcat(*[others] * 4), by_throttle)
    return if_else(
        valid, reading, target + (held - target) * exp(-dt / vehicle.motor_time_constant)
    )


def _top_speed(vehicle: Vehicle) -> SX:
    return sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
