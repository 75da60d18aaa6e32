import itertools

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
        assert found == pytest.approx(best, abs=1e-3 * vehicle.thrust_max)


def test_tilt_torque_survives_a_thrust_that_would_saturate_every_rotor():
    config = load_config(preset="paper")
    matrix, wrench = effectiveness(config.vehicle), np.array([45.0, 0.3, -0.2, 0.0])
    allocator = Allocator(config.vehicle, config.dfbc.allocation_weights)
    thrusts = allocator.allocate(np.linalg.solve(matrix, wrench), config.vehicle.thrust_max)
    assert (matrix @ thrusts)[1:3] == pytest.approx(wrench[1:3], abs=0.03)
