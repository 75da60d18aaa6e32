"""What a radio link and a mocap system's tracker do to poses."""

import math

import numpy as np

from agile_control.config.lab import LabMocap
from agile_control.core.messages import Array
from agile_control.core.model import quaternion
from agile_control.sim.lab.build import direction

GLITCH_DEG = (30.0, 130.0)
LONGEST_GLITCH = 0.02  # s
SHORTEST_GAP = 0.1  # of the longest

_multiply = quaternion.on_numbers(quaternion.multiply, 4, 4)
_about = quaternion.on_numbers(quaternion.from_rotation_vector, 3)


class Radio:
    """Ask about each pose in the order of capture. Times are in seconds."""

    def __init__(self, sizes: LabMocap, seed: int) -> None:
        self._sizes = sizes
        self._delays, self._gaps, self._glitches, self._blurs = (
            np.random.default_rng([seed, *name])
            for name in (b"delays", b"gaps", b"glitches", b"blurs")
        )
        self._gap = self._glitch = (-math.inf, -math.inf)  # the present or next one's span
        self._turn = np.array([1.0, 0.0, 0.0, 0.0])

    def delay(self, time: float, turning: float = 0.0) -> float | None:
        """How long a pose is on its way; None if it is lost. `turning` [rad/s] blurs markers."""
        sizes = self._sizes
        if time >= self._gap[1]:
            start = time + _wait(self._gaps, sizes.gap_rate)
            self._gap = start, start + sizes.longest_gap * SHORTEST_GAP ** self._gaps.random()
        is_blurred = 0 < sizes.blur_rate < turning * math.sqrt(self._blurs.random())
        if time >= self._gap[0] or is_blurred:
            return None
        # Most packets come soon, and a few wait for retries.
        return sizes.latency + 2 * sizes.jitter * (1 - math.sqrt(self._delays.random()))

    def tracked(self, time: float, attitude: Array) -> Array:
        """The attitude that the tracker reports, which now and then mistakes the markers."""
        random = self._glitches
        if self._glitch[0] <= time:
            ended, first = time >= self._glitch[1], math.isinf(self._glitch[1])
            attitude = attitude if first else _multiply(attitude, self._turn)
            if ended:
                start = time + _wait(random, self._sizes.glitch_rate)
                self._glitch = start, start + random.uniform(-1, 1) * LONGEST_GLITCH
                angle = math.radians(random.uniform(*GLITCH_DEG))
                self._turn = _about(direction(random) * angle)
        return attitude


def _wait(random: np.random.Generator, rate: float) -> float:
    return random.exponential(1 / rate) if rate else math.inf
