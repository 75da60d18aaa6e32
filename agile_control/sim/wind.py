"""Wind with gusts."""

import itertools
from collections.abc import Iterator

import numpy as np

from agile_control.config.simulation import SimulationConfig
from agile_control.core.messages import Array

WAVES = 32  # on each axis
BLOCK = 256  # ticks computed at once


def winds(simulation: SimulationConfig, period: float, seed: int) -> Iterator[Array]:
    """The air's velocity [m/s, world] at each tick, for ever.

    Gusts have the first-order Dryden spectrum. They are a sum of equally strong waves at that
    spectrum's quantiles, so one seed gives the same weather at any sample rate.
    """
    random = np.random.default_rng([seed, *b"wind"])
    quantiles = (np.arange(WAVES) + random.uniform(0.25, 0.75, (3, WAVES))) / WAVES
    frequencies = np.tan(quantiles * np.pi / 2) / simulation.gust_time
    phases = random.uniform(0, 2 * np.pi, (3, WAVES))
    amplitude = simulation.gust * np.sqrt(2 / WAVES)
    for first in itertools.count(0, BLOCK):
        times = np.arange(first, first + BLOCK)[:, None, None] * period
        yield from simulation.wind + amplitude * np.sin(frequencies * times + phases).sum(axis=2)
