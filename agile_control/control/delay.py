"""Measure how late commands come, and allow for those that have not reached the motors."""

import math
from collections import deque
from functools import cache

import casadi
import numpy as np

from agile_control.codegen import Kernel, function, symbols
from agile_control.messages import Array, ThrustCommand
from agile_control.model import quaternion
from agile_control.model.belief import STATE, Belief

PARTS = 4  # integration steps over the delay
_LONGEST = 0.1  # s; the most that `control.command_delay` takes
_WORTH_A_CHANGE = 0.001  # s
_FEWEST, _MOST = 10, 4000  # answers that a measurement rests on
_YAW_CYCLES = 0.05  # of the yaw filter's cutoff, that the delay may take
_LOWEST_CUTOFF = 1.0  # Hz


def cutoffs(wanted: tuple[float, float, float], own_delay: float) -> tuple[float, float, float]:
    """The torque filters' cutoffs [Hz] on a computer that is `own_delay` [s] late.

    Rotors that spin up push back about the yaw axis at once. Where the vehicle's file lacks their
    inertia, INDI answers that as a disturbance, and a late answer makes the yaw oscillate.
    """
    roll, pitch, yaw = wanted
    if yaw * own_delay > _YAW_CYCLES:
        yaw = min(yaw, max(_YAW_CYCLES / own_delay, _LOWEST_CUTOFF))
    return roll, pitch, yaw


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
        self._period = period
        rows = np.arange(math.ceil(delay / period) + 1)
        self.sent = np.atleast_2d(commands).take(rows, axis=0, mode="clip")
        # Each command acts for one period; its weight in an interval is their overlap.
        ends = delay - period * rows
        edges = np.array([-period, *np.linspace(0.0, delay, PARTS + 1)])[:, None]
        self._weights = np.diff(np.clip(edges, ends - period, ends), axis=0) / np.diff(
            edges, axis=0
        )
        self._means = np.zeros((PARTS + 1, 4))
        kernel = Kernel(_advance(), commands=self._means[1:], delay=np.array([delay]))
        self._state, self._belief, self._ahead = kernel["state"], kernel["belief"], kernel["ahead"]
        self._run, self._acting = kernel.run, self._means[0]
        self._sent_bytes = self.sent.data.cast("B")

    def acting(self, commands: Array, held_for: float) -> Array:
        """What reached the motors over the last tick, if `commands` were sent for `held_for` s."""
        sent, row = self._sent_bytes, commands.tobytes()
        ticks = max(round(min(held_for / self._period, len(self.sent))), 1)
        sent[:] = (row * ticks + sent)[: len(sent)]
        self._weights.dot(self.sent, self._means)
        return self._acting

    def advanced(self, state: Array, belief: Array) -> Array:
        """The state when the next command starts to act."""
        self._state[...], self._belief[...] = state, belief
        self._run()
        return self._ahead


@cache
def _advance() -> casadi.Function:
    given, belief = symbols(state=STATE.size, commands=4 * PARTS, delay=1), Belief()
    ahead = given["state"]
    for commands in casadi.vertsplit(given["commands"], 4):
        ahead = belief.step(ahead, commands, given["delay"] / PARTS)
    ahead[STATE.attitude] = quaternion.normalised(ahead[STATE.attitude])
    return function("delay_compensation", {**given, "belief": belief.vector}, {"ahead": ahead})
