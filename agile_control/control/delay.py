"""Allow for the commands that have been sent but have not reached the motors."""

import math
from functools import cache

import casadi
import numpy as np

from agile_control.codegen import Kernel, function, symbols
from agile_control.messages import Array
from agile_control.model import quaternion
from agile_control.model.belief import STATE, Belief

PARTS = 4  # integration steps over the delay


class DelayCompensator:
    """Remembers the commands [N] of the last `delay` seconds, which begin as `commands`."""

    def __init__(self, delay: float, period: float, commands: Array) -> None:
        self._period = period
        self._sent = np.tile(commands, (math.ceil(delay / period) + 1, 1))  # newest first
        # Each command acts for one period; its weight in an interval is their overlap.
        ends = delay - period * np.arange(len(self._sent))
        edges = np.array([-period, *np.linspace(0.0, delay, PARTS + 1)])[:, None]
        self._weights = np.diff(np.clip(edges, ends - period, ends), axis=0) / np.diff(
            edges, axis=0
        )
        self._means = np.zeros((PARTS + 1, 4))
        self._kernel = Kernel(_advance(), commands=self._means[1:], delay=np.array([delay]))

    def acting(self, commands: Array, held_for: float) -> Array:
        """What reached the motors over the last tick, if `commands` were sent for `held_for` s."""
        sent = self._sent
        ticks = max(round(min(held_for / self._period, len(sent))), 1)
        sent[ticks:] = sent[:-ticks]
        sent[:ticks] = commands
        return np.dot(self._weights, sent, out=self._means)[0]

    def advanced(self, state: Array, belief: Array) -> Array:
        """The state when the next command starts to act."""
        kernel = self._kernel
        kernel["state"][:], kernel["belief"][:] = state, belief
        kernel.run()
        return kernel["ahead"]


@cache
def _advance() -> casadi.Function:
    given, belief = symbols(state=STATE.size, commands=4 * PARTS, delay=1), Belief()
    ahead = given["state"]
    for commands in casadi.vertsplit(given["commands"], 4):
        ahead = belief.step(ahead, commands, given["delay"] / PARTS)
    ahead[STATE.attitude] = quaternion.normalised(ahead[STATE.attitude])
    return function("delay_compensation", {**given, "belief": belief.vector}, {"ahead": ahead})
