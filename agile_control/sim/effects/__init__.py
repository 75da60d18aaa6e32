"""What pushes and turns the simulated vehicle. The plant sums one of these lists.

An effect is a function from a `Situation` to a `Wrench`, written in CasADi.
"""

from agile_control.sim.effects import air, common, ground, modelled
from agile_control.sim.effects.situation import Effect

IDEAL: tuple[Effect, ...] = (
    modelled.rotors,
    modelled.aerodynamics,
    common.rotor_momentum,
    common.outside,
)
LAB: tuple[Effect, ...] = (
    air.rotor_thrust,
    air.rotor_drag,
    air.hub_moments,
    air.body_drag,
    common.rotor_momentum,
    common.outside,
)
FLOOR: tuple[Effect, ...] = (ground.contact,)
