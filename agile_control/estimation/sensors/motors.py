"""The rotor speeds: which readings can be true, and a motor model to set them against."""

from typing import NamedTuple

import casadi
from casadi import SX, exp, fabs, fmax, if_else, logic_and, mmax, mmin, sqrt, sum1, vertcat

from agile_control.core.model import dynamics
from agile_control.core.model.dynamics import YAW_SIDE
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

SMOOTHING_TIME = 0.008  # s in which readings override the motor model
QUICKEST_MOTOR = 1.5  # times as quick as the vehicle file's
SPEED_NOISE = 0.08  # of the speed; the most that noise adds to a change
OUTAGE = 0.06  # s without a reading, after which the readings are no longer trusted

MEMORY = Layout(
    model=4,  # rad/s, the commands through the motors' lag
    slope=4,  # rad/s^2, of that: what a second less of delay would add
    slower=4,  # rad/s that it would gain with the logarithm of the lag
    miss=4,  # rad/s, the readings' smoothed excess over what the model expects
    outage=1,  # s for which a reading has been missing
)


class Rotors(NamedTuple):
    """The rotors after one more reading."""

    memory: SX
    speeds: SX  # rad/s: the readings, or the model's if any is missing
    smoothed: SX  # rad/s
    trust: SX  # 1 while `speeds` rest on readings, and 0 once one has long been missing


def track(memory: SX, asked: SX, measured: SX, follow: SX, vehicle: Vehicle, dt: SX) -> Rotors:
    """One step, from speeds [rad/s]. Each motor gives the share `follow` of what it is `asked`."""
    before, _, slower, miss, outage = MEMORY.split(memory).values()
    model, step = (
        dynamics.speeds_after(before, asked, dt, vehicle),
        dt / vehicle.motor_time_constant,
    )
    slower = exp(-step) * (slower + step * (before - asked))
    # Readings hold what the inner loop adds, and the model does not: a mix shows a false torque.
    are_read = casadi.sumsqr(measured) < casadi.inf
    speeds = if_else(are_read, measured, follow * model + exp(-step) * miss)
    miss += (1 - exp(-dt / SMOOTHING_TIME)) * (speeds - follow * model - miss)
    outage = clip(outage + if_else(are_read, -dt, dt), 0, OUTAGE)
    kept = MEMORY.join(model=model, slope=(model - before) / dt, slower=slower, miss=miss)
    kept[MEMORY.outage] = outage
    smoothed = follow * model + unexpected(miss, vehicle)
    return Rotors(kept, speeds, smoothed, clip(2 - 2 * outage / OUTAGE, 0, 1))


def unexpected(miss: SX, vehicle: Vehicle) -> SX:
    """With rotor inertia, the inner loop gets the asked yaw torque from other speeds than asked.

    The median of that share is taken off, so that one failing motor is not spread over all four.
    """
    shares = YAW_SIDE * miss
    median = (sum1(shares) - mmax(shares) - mmin(shares)) / 2
    return miss - (vehicle.rotor_inertia > 0) * YAW_SIDE * median


def plausible_speeds(reading: SX, held: SX, age: SX, dt: SX, vehicle: Vehicle, idle: SX) -> SX:
    """Which rotor readings can be true, given the last true ones and their `age` [s]."""
    top = top_speed(vehicle)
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
        logic_and(throttle >= 0, throttle <= 1), throttle * top_speed(vehicle), held
    )
    target = if_else(mmax(valid), vertcat(*[others] * 4), by_throttle)
    return if_else(
        valid, reading, target + (held - target) * exp(-dt / vehicle.motor_time_constant)
    )


def top_speed(vehicle: Vehicle) -> SX:
    """At `thrust_max` [rad/s]."""
    return sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
