"""What an effect may read, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from casadi import DM, SX

from agile_control.config.lab import LabAir
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle

UP = DM([0, 0, 1])
CORNERS = ((1, 1), (1, -1), (-1, -1), (-1, 1))  # forward and left, of each rotor
CLOCKWISE = (1.0, -1.0, 1.0, -1.0)  # seen from above

SURROUNDINGS = Layout(
    wind=3,  # m/s, world
    force=3,  # N, world
    torque=3,  # N m, body
    floor_origin=2,  # m: where the vehicle stands at first
    floor_slope=1,  # rise along world x
    table_height=1,  # m
)
ROTORS = Layout(
    grip=4,  # thrust, over that of the vehicle's file
    spin=4,  # +1 is clockwise from above, and turns the body about +z
    spin_up_lag=4,  # s
    braking_lag=4,  # s
)
# Every number of `simulation.lab.air`, and the rotor's speed in a hover [rad/s] and its radius [m].
AIR = Layout(
    **{name: int(np.size(value)) for name, value in LabAir() if name != "enabled"},
    hover_speed=1,
    radius=1,
)


class Wrench(NamedTuple):
    """Force [N], and torque about the centre of gravity [N m], both in the body frame."""

    force: SX
    torque: SX


@dataclass(frozen=True)
class Situation:
    """The vehicle at one instant, as symbols. The last three have their layouts' parts."""

    position: SX  # m, world
    attitude: SX
    velocity: SX  # m/s, world
    body_rate: SX
    airspeed: SX  # m/s through the air, body frame
    rotor_speeds: SX
    rotor_accelerations: SX
    height: SX  # m above where it would rest
    vehicle: Vehicle
    surroundings: SimpleNamespace
    rotors: SimpleNamespace
    air: SimpleNamespace


Effect = Callable[[Situation], Wrench]
