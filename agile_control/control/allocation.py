"""Sharing a thrust and a torque among rotors that cannot give all of it."""

from collections.abc import Sequence

import numpy as np
from casadi import SX, evalf

from agile_control.config.vehicle import VehicleConfig
from agile_control.messages.fields import Array
from agile_control.model.dynamics import thrust_torque
from agile_control.model.vehicle import Vehicle, pack


def effectiveness(vehicle: VehicleConfig) -> Array:
    """The paper's G1 as numbers: from rotor thrusts to collective thrust and body torque."""
    parameters = Vehicle(SX(pack(vehicle)))
    torques = [evalf(thrust_torque(SX(unit), parameters)).full() for unit in np.eye(4)]
    return np.vstack([np.ones(4), np.hstack(torques)])


class Allocator:
    """The paper's quadratic programme: the thrusts in bounds with the least weighted miss."""

    def __init__(self, vehicle: VehicleConfig, weights: Sequence[float]) -> None:
        import osqp
        from scipy import sparse

        matrix = effectiveness(vehicle)
        cost = matrix.T @ np.diag(weights) @ matrix
        # Thrusts in units of their limit, and a cost of a fixed size, let one tolerance serve
        # every vehicle. OSQP's default one misses by newtons.
        cost *= 1000 / np.trace(cost)
        self._unit, self._lowest, self._highest = vehicle.thrust_max, vehicle.thrust_min, np.inf
        self._gradient = -cost / self._unit
        self._solver = osqp.OSQP(algebra="builtin")
        self._solver.setup(
            sparse.csc_matrix(np.triu(cost)),
            np.zeros(4),
            sparse.identity(4, format="csc"),
            np.full(4, self._lowest / self._unit),
            np.ones(4),
            eps_abs=1e-8,
            eps_rel=1e-8,
            max_iter=1000,
            check_termination=10,
            adaptive_rho_interval=20,
            verbose=False,
        )

    def allocate(self, wanted: Array, highest: float) -> Array:
        """Thrusts [N] no higher than `highest`, given those that an unbounded inverse asks for."""
        if highest != self._highest:
            self._highest = highest
            self._solver.update(u=np.full(4, highest / self._unit))
        self._solver.update(q=self._gradient @ wanted)
        thrusts: Array = self._solver.solve(raise_error=False).x * self._unit
        return np.minimum(np.maximum(thrusts, self._lowest), highest)
