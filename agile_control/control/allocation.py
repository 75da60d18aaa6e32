"""Sharing a thrust and a torque among rotors that cannot give all of it."""

import ctypes
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from casadi import SX, Function, horzcat, vertcat

from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Call, Kernel, build_library, function, routine
from agile_control.core.messages.fields import Array
from agile_control.core.model.dynamics import thrust_torque
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack

# What passes between Python and allocation.c. The last three start OSQP where it last stopped.
GIVEN = Layout(wanted=4, highest=1)
EXCHANGE = Layout(
    **GIVEN.sizes, cost=16, unit=1, lowest=1, try_pivoting=1, thrusts=4, primal=4, dual=4, rho=1
)
FIRST_RHO = 0.1
SETTINGS = {
    "eps_abs": 1e-8,
    "eps_rel": 1e-8,
    "max_iter": 1000,
    "check_termination": 10,
    "adaptive_rho_interval": 20,
    "scaling": 0,
    "verbose": False,
}
SOURCE = Path(__file__).with_name("allocation.c")


def effectiveness(vehicle: VehicleConfig) -> Array:
    """The paper's G1 as numbers: from rotor thrusts to collective thrust and body torque."""
    kernel = Kernel(_effectiveness(), vehicle=pack(vehicle))
    kernel.run()
    return kernel["rows"].reshape(4, 4)


@cache
def _effectiveness() -> Function:
    vehicle = Vehicle()
    columns = [vertcat(1, thrust_torque(SX(unit), vehicle)) for unit in np.eye(4)]
    return function("effectiveness", {"vehicle": vehicle.vector}, {"rows": horzcat(*columns).T})


@lru_cache(maxsize=16)  # every live change makes a new allocator
def _cost(vehicle: VehicleConfig, weights: tuple[float, ...]) -> Array:
    matrix = effectiveness(vehicle)
    cost: Array = (matrix.T * weights) @ matrix
    return 1000 * cost.ravel() / sum(cost.diagonal().tolist())


class Allocator:
    """The paper's quadratic programme: the thrusts in bounds with the least weighted miss."""

    def __init__(
        self, vehicle: VehicleConfig, weights: Sequence[float], try_pivoting: bool = False
    ) -> None:
        # Thrusts in units of their limit, and a cost of a fixed size, let one tolerance serve
        # every vehicle. OSQP's default one misses by newtons.
        self._exchange = EXCHANGE.pack(
            cost=_cost(vehicle, tuple(weights)),
            unit=vehicle.thrust_max,
            lowest=vehicle.thrust_min,
            try_pivoting=try_pivoting,
            rho=FIRST_RHO,
        )
        self._thrusts = self._exchange[EXCHANGE.thrusts]
        solve = Call(_library().allocate, self._exchange)
        self._solve = routine(*GIVEN.split(self._exchange).values(), solve)

    def allocate(self, wanted: Array, highest: float) -> Array:
        """Thrusts [N] no higher than `highest`, given those that an unbounded inverse asks for.

        The next call overwrites them.
        """
        self._solve(wanted, highest)
        return self._thrusts


@cache
def _library() -> ctypes.PyDLL:
    constants = EXCHANGE.constants("exchange") | {"FIRST_RHO": FIRST_RHO}
    source = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    source += SOURCE.read_text()

    def write(folder: Path) -> list[Path]:
        import osqp
        from scipy import sparse

        # Only the shapes count: `allocate` sets every number.
        cost, bounded = sparse.csc_matrix(np.triu(np.eye(4) + 1)), sparse.identity(4, format="csc")
        solver = osqp.OSQP(algebra="builtin")
        solver.setup(cost, np.zeros(4), bounded, np.zeros(4), np.ones(4), **SETTINGS)
        solver.codegen(str(folder), "matrices", extension_name=None, force_rewrite=True)
        for path in (*folder.glob("inc/*/*.h"), *folder.glob("src/*.c")):
            path.rename(folder / path.name)
        (folder / "emosqp.c").unlink()
        (folder / SOURCE.name).write_text(source)
        return sorted(folder.glob("*.c"))

    identity = f"{version('osqp')}{SETTINGS}{source}"
    # A routine keeps the interpreter lock, so two threads never share the solver's workspace.
    return ctypes.PyDLL(str(build_library("allocation", identity, write, ["-Wl,-Bsymbolic"])))
