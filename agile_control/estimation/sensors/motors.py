"""The rotor speeds: which readings can be true, and a motor model to set them against."""

from typing import NamedTuple

import casadi
from casadi import SX, exp, fabs, fmax, fmin, if_else, logic_and, mmax, mmin, sqrt, sum1, vertcat

from agile_control.core.model import dynamics
from agile_control.core.model.dynamics import YAW_SIDE
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

SMOOTHING_TIME = 0.008  # s in which readings override the motor model
QUICKEST_MOTOR = 1.5  # times as quick as the vehicle file's
SPEED_NOISE = 0.08  # of the speed; the most that noise adds to a change
OUTAGE = 0.06  # s without a reading, after which the readings are no longer trusted
TOLERANCE = 0.015  # of a rotor's speed, which no ESC holds more exactly
SLOWEST = 0.17  # s, of a motor's lag and the delay together
FAILING = 0.85  # of its speed, below which a motor is not just misjudged
FASTEST_SAG, RECOVERY = 0.3, 0.01  # of the top speed each second, that a battery loses and regains
LEAST_CEILING = 0.75  # of the top speed; lower down, a board's thrust map is the likelier cause

# The share of the top speed that each rotor can reach; the most that it has lately reached, and the
# least that it has been asked for [rad/s]; and whether it had stalled at the last step.
LIMITS = Layout(ceiling=4, peak=4, trough=4, stalled=4)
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


def limit(
    known: dict[str, SX],
    rotors: dict[str, SX],
    follow: SX,
    miss: SX,
    allowed: SX,
    given: dict[str, SX],
    vehicle: Vehicle,
) -> tuple[SX, SX]:
    """Update both memories. Returns which rotors are not held back, and `follow`'s jumps squared.

    A rotor whose `miss` [rad/s] exceeds what is `allowed`, and that stays at its peak, has met its
    ceiling. One that slows down instead does not follow its command.
    """
    model, top, dt, is_direct = rotors["model"], top_speed(vehicle), given["dt"], given["is_direct"]
    speeds = follow * model + unexpected(rotors["miss"], vehicle)
    speeds = if_else(is_direct, speeds, mmax(speeds))
    excess = fmax(fabs(miss) - allowed - TOLERANCE * model, 0)
    # No motor, however slow or late, drops below all that it has lately been asked for.
    known["trough"] = fmin(model, known["trough"] + (model - known["trough"]) * dt / SLOWEST)
    least = FAILING * follow * (known["trough"] - 2 * fmax(rotors["slower"], 0))
    jumps = (1 - known["is_swinging"]) * (10 * excess / fmax(model, top / 10)) ** 2
    jumps += speeds < least - 2 * TOLERANCE * top

    rise = speeds / fmax(known["peak"], 1) - 1
    known["peak"] = fmax(known["peak"] * (1 - FASTEST_SAG * dt), speeds)
    at_peak = given["airborne"] * (rise > -2 * TOLERANCE)
    # A motor that has weakened is short at any speed.
    at_peak *= if_else(is_direct, follow > 1 - 4 * TOLERANCE, speeds > LEAST_CEILING * top)
    is_stalled = at_peak * (rise < TOLERANCE) * (miss < 0) * (excess > 0) * (rotors["outage"] == 0)
    is_held, known["stalled"] = is_stalled * known["stalled"], is_stalled
    ceiling, reached = known["ceiling"], speeds / (top * fmax(follow, 0.1))
    # If it is the fastest rotor, the battery is the likely cause, and holds back the others too.
    shared = mmin(if_else(is_held * (speeds > (1 - TOLERANCE) * mmax(speeds)), reached, 1))
    is_pressed = model > (1 - 2 * TOLERANCE) * ceiling * top
    ceiling += if_else(is_pressed * (miss > -TOLERANCE / 3 * model), FASTEST_SAG, RECOVERY) * dt
    ceiling = fmin(if_else(is_held, reached, fmax(ceiling, reached)), shared)
    # A command that a link has held up stalls a rotor too, but only for a moment.
    known["ceiling"] = fmax(ceiling, fmin(known["ceiling"] - dt / SLOWEST, LEAST_CEILING))
    is_free = 1 - fmax(at_peak * fmax(is_pressed, miss < -TOLERANCE * model), shared < 1)
    # A rotor far above its command shows that the inner loop has sent others, so none is to blame.
    is_free *= fmax(mmax(FAILING * speeds - model - allowed) < 2 * TOLERANCE * top, 1 - is_direct)
    # The model has run on past a ceiling that it did not know of.
    rotors["model"] = fmin(model, known["ceiling"] * top)
    rotors["miss"] += follow * (model - rotors["model"])
    return is_free, is_free * jumps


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
