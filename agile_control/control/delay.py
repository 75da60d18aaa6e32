"""Measure how late commands come, and allow for those that have not reached the motors."""

import math
from collections import deque

import casadi
import numpy as np

from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, ThrustCommand
from agile_control.core.model import quaternion
from agile_control.core.model.belief import STATE, Belief

PARTS = 4  # integration steps over a long delay
LONGEST = 0.1  # s; the most that `control.command_delay` takes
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


def for_yaw_found(cutoff: casadi.SX, inertia_factors: casadi.SX) -> casadi.SX:
    """The same where yaw may be sharper than in the file, since that push is the likely cause."""
    lowered = casadi.fmax(cutoff[2] * inertia_factors[2], _LOWEST_CUTOFF)
    return casadi.vertcat(cutoff[:2], casadi.fmin(cutoff[2], lowered))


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
        delay = min(max(float(delays[quarter:-quarter].mean()), 0.0), LONGEST)
        if is_news := abs(delay - self.delay) > _WORTH_A_CHANGE:
            self.delay = delay
        return is_news


class DelayCompensator:
    """Remembers the commands [N] that may be on their way, newest first, in `sent`."""

    def __init__(self, period: float) -> None:
        self.sent, self._period = np.zeros((math.ceil(LONGEST / period) + 1, 4)), period
        self._line = Kernel(_line(len(self.sent)), sent=self.sent)
        self._shift = self._line.taking("commands", giving="acted")
        self._delay, coming = np.zeros(1), self._line["coming"]
        kernels = (
            Kernel(_advance(steps), coming=coming, delay=self._delay) for steps in (1, PARTS)
        )
        self._advances = [kernel.taking("state", "belief", giving="ahead") for kernel in kernels]
        self.delay_by(0.0)

    def delay_by(self, delay: float) -> None:
        """Take commands to act, and `advance` a state by, so many seconds from now on."""
        self.delay = self._delay[0] = delay
        self.advance = self._advances[delay > LONGEST / 10]
        # Each command acts for one period; its weight in an interval is their overlap.
        period, span = self._period, max(delay, 1e-9)
        ends = span - period * np.arange(len(self.sent))
        edges = np.append(-period, span / PARTS * np.arange(PARTS + 1))[:, None]
        overlaps = np.diff(np.clip(edges, ends - period, ends), axis=0)
        self._line["weights"][:] = (overlaps / np.diff(edges, axis=0)).ravel()

    def acting(self, commands: Array, held_for: float) -> Array:
        """What reached the motors on average, over the time [s] for which these were sent."""
        if held_for > 1.5 * self._period:
            ticks = round(min(len(self.sent), held_for / self._period))
            return np.mean([self._shift(commands).copy() for _ in range(ticks)], axis=0)
        acted: Array = self._shift(commands)
        return acted


@recipe
def _line(rows: int) -> casadi.Function:
    """The mean commands over the last tick, and over each part of the delay."""
    given = symbols(commands=4, sent=4 * rows, weights=rows * (1 + PARTS))
    sent = casadi.vertcat(given["commands"], given["sent"][:-4])
    means = sent.reshape((4, rows)) @ given["weights"].reshape((rows, 1 + PARTS))
    outputs = {"next_sent": sent, "acted": means[:, 0], "coming": casadi.vec(means[:, 1:])}
    return function("delay_line", given, outputs)


@recipe
def _advance(steps: int) -> casadi.Function:
    given, belief = symbols(state=STATE.size, coming=4 * PARTS, delay=1), Belief()
    ahead = given["state"]
    for parts in casadi.horzsplit(given["coming"].reshape((4, PARTS)), PARTS // steps):
        ahead = belief.step(ahead, casadi.sum2(parts) / parts.size2(), given["delay"] / steps)
    ahead[STATE.attitude] = quaternion.normalised(ahead[STATE.attitude])
    return function("delay_compensation", {**given, "belief": belief.vector}, {"ahead": ahead})
