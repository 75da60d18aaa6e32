"""Measure how late commands come, and allow for those that have not reached the motors."""

import math
from collections import deque
from functools import cache

import casadi
import numpy as np

from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array, ThrustCommand
from agile_control.core.model import quaternion
from agile_control.core.model.belief import STATE, Belief

PARTS = 4  # integration steps over the delay
_LONGEST = 0.1  # s; the most that `control.command_delay` takes
_WORTH_A_CHANGE = 0.001  # s
_FEWEST, _MOST = 10, 4000  # answers that a measurement rests on
_TILT_CYCLES, _YAW_CYCLES = 0.25, 0.05  # of a torque filter's cutoff, that the delay may take
_LOWEST_CUTOFF = 1.0  # Hz


def cutoffs(wanted: tuple[float, float, float], own_delay: float) -> tuple[float, float, float]:
    """The torque filters' cutoffs [Hz] on a computer that is `own_delay` [s] late.

    An error of the model looks like a disturbance, and a late answer to that oscillates. Yaw is the
    first to: rotors that spin up push back at once, and a vehicle's file may lack their inertia.
    """

    def lowered(cutoff: float, cycles: float) -> float:
        if cutoff * own_delay <= cycles:
            return cutoff
        return min(cutoff, max(cycles / own_delay, _LOWEST_CUTOFF))

    roll, pitch, yaw = wanted
    return lowered(roll, _TILT_CYCLES), lowered(pitch, _TILT_CYCLES), lowered(yaw, _YAW_CYCLES)


class DelayMeter:
    """The stack's own delay: from a sample until the board has the thrusts that answer it."""

    def __init__(self) -> None:
        self.delay = 0.0  # s
        self._answered: deque[float] = deque(maxlen=_MOST)

    def on_command(self, command: ThrustCommand, by_nmpc: bool) -> None:
        """Note the controller's answer, unless it only holds the thrusts of the last solve."""
        if command.solve_time or command.fallback or not (by_nmpc and command.armed):
            self._answered.append(command.stamp)

    def update(self, deliveries: Array) -> bool:
        """Whether `delay` has changed. Any thread may call this.

        Each row is a thrust command's stamp, and when the board first had it, on the same clock.
        """
        stamps, arrivals = deliveries.T
        answered = np.array(self._answered.copy())
        answered = answered[(answered >= stamps[0]) & (answered <= stamps[-1])]
        if len(answered) < _FEWEST:
            return False
        # A command that was overtaken has passed its thrusts on to the next.
        delays = np.sort(arrivals[np.searchsorted(stamps, answered)] - answered)
        # A mean would follow a stall, and a median would jump by whole samples.
        quarter = len(delays) // 4
        delay = min(max(float(delays[quarter:-quarter].mean()), 0.0), _LONGEST)
        if is_news := abs(delay - self.delay) > _WORTH_A_CHANGE:
            self.delay = delay
        return is_news


class DelayCompensator:
    """Remembers the commands [N] of the last `delay` seconds, newest first, in `sent`.

    They begin as `commands`, whose last row stands for all that came before it.
    """

    def __init__(self, delay: float, period: float, commands: Array) -> None:
        rows = np.arange(math.ceil(delay / period) + 1)
        self.sent = np.atleast_2d(commands).take(rows, axis=0, mode="clip")
        # Each command acts for one period; its weight in an interval is their overlap.
        ends = delay - period * rows
        edges = np.array([-period, *np.linspace(0.0, delay, PARTS + 1)])[:, None]
        overlaps = np.diff(np.clip(edges, ends - period, ends), axis=0)
        self._weights, self._period = overlaps / np.diff(edges, axis=0), period
        self._coming = np.zeros((PARTS, 4))
        kernel = Kernel(_advance(), commands=self._coming, delay=np.array([delay]))
        self._advance = kernel.taking("state", "belief", giving="ahead")

    def acting(self, commands: Array, held_for: float) -> Array:
        """What reached the motors over the last tick, if these were sent for that long [s]."""
        sent = self.sent
        ticks = round(max(min(len(sent), held_for / self._period), 1))
        sent[ticks:] = sent[:-ticks]
        sent[:ticks] = commands
        means: Array = self._weights.dot(sent)
        self._coming[...] = means[1:]
        return means[0]

    def advance(self, state: Array, belief: Array) -> Array:
        """The state when the next command acts."""
        ahead: Array = self._advance(state, belief)
        return ahead


@cache
def _advance() -> casadi.Function:
    given, belief = symbols(state=STATE.size, commands=4 * PARTS, delay=1), Belief()
    ahead = given["state"]
    for commands in casadi.vertsplit(given["commands"], 4):
        ahead = belief.step(ahead, commands, given["delay"] / PARTS)
    ahead[STATE.attitude] = quaternion.normalised(ahead[STATE.attitude])
    return function("delay_compensation", {**given, "belief": belief.vector}, {"ahead": ahead})
