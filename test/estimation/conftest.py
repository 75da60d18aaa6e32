"""Whole flights in the `lab` world, for what shows only with the loop closed."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.reference import from_points, load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly


def circle(config):
    times = np.arange(0, 3, 0.02)
    points = [2 * np.cos(1.5 * times), 2 * np.sin(1.5 * times), np.full_like(times, 1.5)]
    return from_points(times, np.column_stack(points), config=config)


@pytest.fixture
def lab_flight():
    """Take off, fly a trajectory or else 3 s of a circle at 3 m/s, and land."""

    def flight(*faults, build=0, trajectory=None, duration=None, settings=None):
        chosen = {"controller": "dfbc", "simulation.world": "lab", "simulation.lab.build": build}
        config = load_config(overrides=chosen | (settings or {}))
        seen = SimpleNamespace(distrusted=0, reason="", disagreement=0.0, highest=0.0)
        seen.resets_aloft, seen.error_aloft = 0, 0.0

        def watch(loop):
            state = loop.pilot.state
            seen.distrusted |= state.distrusted
            seen.reason = seen.reason or state.distrust_reason
            seen.disagreement = max(seen.disagreement, state.disagreement)
            seen.highest = max(seen.highest, loop.world.truth.position[2])
            if loop.world.truth.position[2] > 0.3:
                error = math.dist(state.position, loop.world.truth.position)
                seen.resets_aloft, seen.error_aloft = state.resets, max(seen.error_aloft, error)

        path = (
            load_trajectory(trajectory, config, duration=duration) if trajectory else circle(config)
        )
        result = fly(config, path, seed=build, faults=list(map(parse_fault, faults)), watch=watch)
        seen.outcome, seen.pilot, seen.world = result.outcome, result.pilot, result.world
        return seen

    return flight
