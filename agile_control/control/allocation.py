"""Sharing a thrust and a torque among rotors that cannot give all of it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from casadi import SX, Function, bilin, fmax, horzcat, if_else, vertcat

from agile_control.config.vehicle import VehicleConfig
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model.dynamics import thrust_torque
from agile_control.core.model.filters import clip
from agile_control.core.model.vehicle import Vehicle, pack

PIVOTS = 4  # in one call, which is nearly always enough
_MOST_CALLS = 3**4 // PIVOTS + 1  # no choice of rotors to hold is ever tried twice


class Allocator:
    """The paper's quadratic programme: the thrusts in bounds with the least weighted miss."""

    def __init__(self, vehicle: VehicleConfig, weights: Sequence[float]) -> None:
        cost, lowest = _cost(vehicle, tuple(weights)), np.array([vehicle.thrust_min])
        self._pivot = Kernel(_allocation(), cost=cost, lowest=lowest).taking(
            "wanted", "ceiling", "shares", "goes_on", giving="thrusts is_optimal"
        )

    def allocate(self, wanted: Array, ceiling: Array | float, shares: Array | float = 1.0) -> Array:
        """Commands [N] within each rotor's `ceiling`, for the thrusts that are `wanted` to act.

        Each rotor gives its share of its command.
        """
        thrusts: Array
        for call in range(_MOST_CALLS):
            thrusts, is_optimal = self._pivot(wanted, ceiling, shares, call > 0)
            if is_optimal:
                break
        return thrusts


def commands_for(acting: SX, shares: SX) -> SX:
    """What to ask [N] of rotors that give these shares of it. One that gives nothing is stopped."""
    return if_else(shares > 0, acting / shares, 0)


def effectiveness(vehicle: VehicleConfig) -> Array:
    """The paper's G1 as numbers: from rotor thrusts to collective thrust and body torque."""
    rows: Array = Kernel(_effectiveness()).taking("vehicle", giving="rows")(pack(vehicle))
    return rows.reshape(4, 4)


@recipe
def _effectiveness() -> Function:
    vehicle = Vehicle()
    columns = [vertcat(1, thrust_torque(SX(unit), vehicle)) for unit in np.eye(4)]
    return function("effectiveness", {"vehicle": vehicle.vector}, {"rows": horzcat(*columns).T})


@lru_cache(maxsize=16)  # every live change makes a new allocator
def _cost(vehicle: VehicleConfig, weights: tuple[float, ...]) -> Array:
    matrix = effectiveness(vehicle)
    return np.ravel((matrix.T * weights) @ matrix)


def _best_with(held: SX, bounds: SX, cost: SX, wanted: SX) -> SX:
    """The best thrusts with the `held` rotors at their `bounds`, by Gauss-Jordan elimination."""
    fixed = horzcat(SX.eye(4), bounds - wanted)
    rows = [if_else(held[i], fixed[i, :], horzcat(cost[i, :], 0)) for i in range(4)]
    for at in range(4):
        pivot = rows[at] / rows[at][at]
        rows = [pivot if i == at else row - row[at] * pivot for i, row in enumerate(rows)]
    return if_else(held, bounds, wanted + vertcat(*rows)[:, 4])


@recipe
def _allocation() -> Function:
    """Murty's rule: hold or free the first rotor that breaks the conditions of an optimum."""
    given = symbols(cost=16, wanted=4, lowest=1, ceiling=4, shares=4, held=4, goes_on=1)
    cost, wanted = given["cost"].reshape((4, 4)), given["wanted"]
    lowest = given["shares"] * given["lowest"]
    highest = given["shares"] * fmax(given["ceiling"], given["lowest"])
    # 1 for a rotor at its upper limit, and -1 at its lower.
    held = if_else(given["goes_on"], given["held"], (wanted > highest) - (wanted < lowest))
    for _ in range(PIVOTS):
        thrusts = _best_with(held, if_else(held > 0, highest, lowest), cost, wanted)
        stays = held * (cost @ (thrusts - wanted)) <= 0
        better = held * stays + (thrusts > highest) - (thrusts < lowest)
        is_optimal = SX(1)
        for i in range(4):
            is_right = better[i] == held[i]
            held[i], is_optimal = if_else(is_optimal, better[i], held[i]), is_optimal * is_right
    # Plain clipping answers a problem that is not a number.
    thrusts, cut = clip(thrusts, lowest, highest), clip(wanted, lowest, highest)
    misses = [bilin(cost, each - wanted, each - wanted) for each in (thrusts, cut)]
    thrusts = commands_for(if_else(misses[0] < misses[1], thrusts, cut), given["shares"])
    outputs = {"thrusts": thrusts, "is_optimal": is_optimal, "next_held": held}
    return function("allocation", given, outputs)
