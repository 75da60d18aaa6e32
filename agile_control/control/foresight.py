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


class Foresight:
    """Remembers the commands [N] of the last `delay` seconds.

    `acting` is what reached the motors over the last tick. `advance()` moves `state` on to when
    the next command starts to act.
    """

    def __init__(
        self, delay: float, period: float, commands: Array, state: Array, belief: Array
    ) -> None:
        self._period, self._commands = period, commands
        self._sent = np.tile(commands, (math.ceil(delay / period) + 1, 1))  # newest first
        # Each command acts for one period; its weight in an interval is their overlap.
        ends = delay - period * np.arange(len(self._sent))
        edges = np.array([-period, *np.linspace(0.0, delay, PARTS + 1)])[:, None]
        self._weights = np.diff(np.clip(edges, ends - period, ends), axis=0) / np.diff(
            edges, axis=0
        )
        self._means = np.zeros((PARTS + 1, 4))
        self.acting = self._means[0]
        self.advance = Kernel(
            _foresight(),
            state=state,
            ahead=state,
            commands=self._means[1:],
            belief=belief,
            delay=np.array([delay]),
        ).run

    def remember(self, held_for: float) -> None:
        """Note that the present commands were sent over the last `held_for` seconds."""
        sent = self._sent
        ticks = max(round(min(held_for / self._period, len(sent))), 1)
        sent[ticks:] = sent[:-ticks]
        sent[:ticks] = self._commands
        np.dot(self._weights, sent, out=self._means)


@cache
def _foresight() -> casadi.Function:
    given, belief = symbols(state=STATE.size, commands=4 * PARTS, delay=1), Belief()
    ahead = given["state"]
    for commands in casadi.vertsplit(given["commands"], 4):
        ahead = belief.step(ahead, commands, given["delay"] / PARTS)
    ahead[STATE.attitude] = quaternion.normalised(ahead[STATE.attitude])
    return function("foresight", {**given, "belief": belief.vector}, {"ahead": ahead})
