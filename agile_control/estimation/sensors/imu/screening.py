"""Finds the readings that cannot be true: out of range, clipped, stuck, or wild."""

import casadi
from casadi import SX, fabs, fmax, fmin, if_else, logic_and, logic_or, mmax, sum1

from agile_control.core.model.layout import Layout

COINCIDENCE = 1e-8  # a run of repeats that is less likely than this is clipping
REPEAT_SHARE = 0.001  # of each sample in the running rate of repeats
LEAST_REPEAT_RATE = 0.005
SMOOTH_PEAK = 3e-4  # of a reading; a smaller step into a run is the top of a rounded curve
CLIPPING = Layout(repeat_rate=1, chance=3)
CEILING = Layout(level=3, age=3)  # where each axis last clipped, and the seconds since
CEILING_MEMORY = 0.03  # s; vibration takes a reading off the ceiling for a few samples only
NEAR_CEILING = 0.6  # of it; from here on, what is clipped off the vibration shifts its mean

SHORTEST_STUCK = 0.009  # s
STUCK_TIME = 0.1  # s; no sound sensor repeats for longer. So long, a stuck one is only bridged
STUCK_OVER_USUAL = 4.0  # times the longest recent run of repeats
USUAL_RUN_MEMORY = 2.0  # s
REVERSAL_SHARE = 0.02  # of each change in the running rate of reversals
LEAST_REVERSALS = 0.05  # noise turns a reading back far more often, and a smooth signal far less
# For each of ten channels: seconds that it has repeated, and usually does at most; its last change.
REPEATS = Layout(run=10, usual=10, change=10, reversal_rate=10, overdue=10)


def clipped_early(
    reading: SX, repeats: SX, last_step: SX, resent: SX, memory: SX, least_clip: float
) -> tuple[SX, SX]:
    """Which high axes repeat more than chance explains, and the memory for the next sample.

    A sensor that counts in coarse steps often repeats. The axes too low to clip show how often.
    """
    rate, chance = CLIPPING.split(memory).values()
    high = fabs(reading) > least_clip
    chance = if_else(resent, chance, if_else(repeats, chance * fmax(rate, LEAST_REPEAT_RATE), 1))
    rate += REPEAT_SHARE * (1 - resent) * sum1((1 - high) * (repeats - rate))
    abrupt = fabs(last_step) > SMOOTH_PEAK * fabs(reading)
    return high * abrupt * (chance < COINCIDENCE), CLIPPING.join(repeat_rate=rate, chance=chance)


def overdriven(reading: SX, clipped: SX, guess: SX, memory: SX, dt: SX) -> tuple[SX, SX]:
    """Which axes clip so often that their other readings are only the vibration's troughs."""
    level, age = CEILING.split(memory).values()
    hit = logic_or(clipped, (fabs(reading) == level) * (level > 0))
    level = if_else(hit, fabs(reading), if_else(fabs(reading) < level, level, 0))
    age = if_else(hit, 0, age + dt)
    is_near = (level > 0) * (age < CEILING_MEMORY) * (fabs(guess) > NEAR_CEILING * level)
    return is_near, CEILING.join(level=level, age=age)


def at_range(reading: SX, topped: SX, limit: SX) -> SX:
    """Which axes clip: at the sensor's range, or lower if they are known to have `topped`."""
    return (fabs(reading) < 2 * limit) * logic_or(fabs(reading) > 0.998 * limit, topped)


def stuck_for(change: SX, must_move: SX, memory: SX, dt: SX) -> tuple[SX, SX, SX]:
    """Seconds by which each noisy channel has repeated for too long, its lateness, and the memory.

    Channels that `must_move` count as noisy. The lateness is 1 for a channel that has repeated
    for longer than it usually does.
    """
    run, usual, last_change, reversal_rate, last_overdue = REPEATS.split(memory).values()
    repeats, moved = change == 0, fabs(change) > 0
    usual = fmax(usual * (1 - dt / USUAL_RUN_MEMORY), fmin((1 - repeats) * run, STUCK_TIME))
    run = repeats * (run + dt)
    reversal_rate += moved * REVERSAL_SHARE * ((change * last_change < 0) - reversal_rate)
    noisy = logic_or(reversal_rate > LEAST_REVERSALS, must_move)
    too_long = run > fmax(STUCK_OVER_USUAL * usual, SHORTEST_STUCK)
    overdue = too_long * logic_or(noisy, last_overdue > 0) * (last_overdue + dt)
    change = if_else(moved, change, last_change)
    memory = REPEATS.join(
        run=run, usual=usual, change=change, reversal_rate=reversal_rate, overdue=overdue
    )
    return overdue, noisy * (run > usual), memory


def screened(reading: SX, topped: SX, failed: SX, guess: SX, limit: SX) -> tuple[SX, SX, SX]:
    """A three-axis reading with its bad axes guessed, and whether any was invalid or clipped.

    The axes in `topped` are known to clip, and those in `failed` to be wrong.
    """
    valid, clipped = fabs(reading) < 2 * limit, at_range(reading, topped, limit)
    beyond = logic_and(clipped, guess * reading > reading**2)
    guessed = logic_or(logic_or(1 - valid, failed), beyond)
    bounded = fmin(fmax(guess, -2 * limit), 2 * limit)
    return if_else(guessed, bounded, reading), 1 - casadi.mmin(valid), mmax(clipped)
