import itertools
from copy import deepcopy

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.allocation import Allocator, effectiveness


def brute_force(matrix, weights, wrench, lowest, highest):
    """The best of all 81 ways to leave each rotor free or put it on a bound."""
    scaled, aim = np.sqrt(weights)[:, None] * matrix, np.sqrt(weights) * wrench
    candidates = []
    for choice in itertools.product([np.nan, lowest, highest], repeat=4):
        thrusts = np.array(choice)
        free = np.isnan(thrusts)
        rest = aim - scaled[:, ~free] @ thrusts[~free]
        thrusts[free] = np.linalg.lstsq(scaled[:, free], rest, rcond=None)[0]
        if lowest <= thrusts.min() and thrusts.max() <= highest:
            candidates.append(thrusts)
    return min(candidates, key=lambda thrusts: np.linalg.norm(scaled @ thrusts - aim))


@pytest.mark.parametrize(
    ("preset", "files"), [("paper", []), ("default", []), ("default", ["crazyflie"])]
)
def test_the_qp_finds_the_brute_force_optimum(preset, files):
    config = load_config(files, preset=preset)
    vehicle, weights = config.vehicle, np.array(config.dfbc.allocation_weights)
    allocator, matrix = Allocator(vehicle, weights), effectiveness(vehicle)
    random = np.random.default_rng(0)
    for _ in range(100):
        wanted = vehicle.thrust_max * random.uniform(-1, 2, 4)
        highest = vehicle.thrust_max * random.choice([1.0, 0.8])
        best = brute_force(matrix, weights, matrix @ wanted, vehicle.thrust_min, highest)
        found = allocator.allocate(wanted, highest)
        assert found == pytest.approx(best, abs=1e-10 * vehicle.thrust_max)


@pytest.mark.parametrize(("ceiling", "share"), [(3.0, 1.0), (8.5, 0.4), (0.0, 1.0), (8.5, 0.0)])
def test_a_weak_rotor_costs_the_yaw_torque_and_not_the_tilt(ceiling, share):
    config = load_config()
    matrix, wrench = effectiveness(config.vehicle), np.array([16.0, -0.1, -0.1, 0.0])
    ceilings, shares = np.array([8.5, 8.5, 8.5, ceiling]), np.array([1.0, 1.0, 1.0, share])
    allocator = Allocator(config.vehicle, (1.0, 10.0, 10.0, 1e-4))
    commands = allocator.allocate(np.linalg.solve(matrix, wrench), ceilings, shares)
    assert commands[3] == pytest.approx(ceiling * (share > 0))
    assert (matrix @ (shares * commands))[:3] == pytest.approx(wrench[:3], abs=0.01)


def test_tilt_torque_survives_a_thrust_that_would_saturate_every_rotor():
    config = load_config(preset="paper")
    matrix, wrench = effectiveness(config.vehicle), np.array([45.0, 0.3, -0.2, 0.0])
    allocator = Allocator(config.vehicle, config.dfbc.allocation_weights)
    thrusts = allocator.allocate(np.linalg.solve(matrix, wrench), config.vehicle.thrust_max)
    assert (matrix @ thrusts)[1:3] == pytest.approx(wrench[1:3], abs=0.03)


def test_an_unsolvable_problem_is_clipped_and_leaves_no_trace():
    config = load_config()
    weights = config.dfbc.allocation_weights
    used, fresh = (Allocator(config.vehicle, weights) for _ in range(2))
    wanted = np.array([9.0, 3.0, -1.0, 5.0])
    assert used.allocate(np.array([np.nan, 3.0, 20.0, 5.0]), 8.5).tolist() == [0, 3, 8.5, 5]
    assert used.allocate(wanted, 8.5).tolist() == fresh.allocate(wanted, 8.5).tolist()


def test_the_pivots_reach_the_optimum_with_any_weights():
    """At the optimum, no rotor can move inwards and lower the miss."""
    random, vehicle = np.random.default_rng(0), load_config().vehicle
    matrix, highest = effectiveness(vehicle), vehicle.thrust_max
    for weights in 10 ** random.uniform(-3, 2, (100, 4)):
        allocator, cost = Allocator(vehicle, weights), (matrix.T * weights) @ matrix
        wanted = highest * (0.5 + random.normal(size=(200, 4)) * 3 ** random.normal(size=(200, 1)))
        found = np.array([allocator.allocate(row, highest) for row in wanted])
        slopes = (found - wanted) @ cost / np.trace(cost)
        assert slopes[found > vehicle.thrust_min].max() < 1e-10
        assert slopes[found < highest].min() > -1e-10


def test_a_deep_copy_does_not_change_what_the_original_gave():
    config = load_config()
    original = Allocator(config.vehicle, config.dfbc.allocation_weights)
    thrusts = original.allocate(np.full(4, 9.0), 8.5)
    assert deepcopy(original).allocate(np.full(4, 9.0), 5.0).tolist() == [5.0] * 4
    assert thrusts.tolist() == [8.5] * 4
