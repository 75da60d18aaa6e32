"""A whole configuration from what a vehicle's owner knows.

The laws are fits to published vehicles from 30 g to 3.5 kg; `test/test_init.py` lists them.
"""

import math
from dataclasses import dataclass
from typing import Any

from agile_control.core.model import GRAVITY
from agile_control.errors import InputError

# How a vehicle may differ from its estimates: each about as far as the published ones do.
REHEARSAL = {
    "inertia": 1.4,
    "thrust_coefficient": 0.8,
    "torque_coefficient": 0.65,
    "thrust_max": 0.85,
    "drag": 1.4,
    "motor_time_constant": 1.4,
}
_INCH = 0.0254  # m
_AIR_DENSITY = 1.225  # kg/m^3
_THRUST_OVER_WEIGHT = 1.6, 6.0  # what is built to fly, at the least and at the most
_SURE = 0.7  # of the estimated thrust; nearly every published vehicle has more
_WALL_GAP = 0.3  # m from the propellers' tips to the net, for the estimate's and the brake's errors


@dataclass(frozen=True)
class Owned:
    """A quadrotor in X form, and the room that it flies in."""

    mass: float  # kg
    wheelbase: float  # m between opposite motors
    propeller: float  # inches across
    cells: int
    board: dict[str, Any]  # the keys that select it
    room: tuple[float, ...]  # m along x, y and z, centred on the origin of the floor

    def __post_init__(self) -> None:
        # Neighbouring propellers may touch, to within rounding, but not overlap.
        if not 1.3 <= (spacing := self.wheelbase / (self.propeller * _INCH)) <= 8:
            raise InputError(
                f"{self.propeller:g}-inch propellers {'overlap' if spacing < 2 else 'are lost'} on"
                f" a wheelbase of {self.wheelbase:g} m. The units are inches and metres"
            )
        if not 0.6 <= (ratio := 4 * self._full_thrust() / (self.mass * GRAVITY)) <= 30:
            raise InputError(
                f"{self.propeller:g}-inch propellers on {self.cells} cells would lift {ratio:.2g}"
                f" times {self.mass:g} kg. The mass is in kg, with the battery"
            )
        if min(self.room) < (least := 2 * self._clearance() + 1):
            raise InputError(f"each side of the room must be at least {least:.1f} m")

    def known(self) -> dict[str, Any]:
        """The keys that follow from what was given."""
        (x, y, z), gap = self.room, self._clearance()
        return {
            "vehicle.mass": self.mass,
            "vehicle.arm_length": self.wheelbase / 2,
            **self.board,
            "safety.battery_cells": self.cells,
            "safety.fence_min": [gap - x / 2, gap - y / 2, 0.0],
            "safety.fence_max": [x / 2 - gap, y / 2 - gap, z - gap],
            "safety.takeoff_height": min(1.0, (z - gap) / 2),
        }

    def estimated(self) -> dict[str, Any]:
        """The keys of `vehicle` that only a flight can tell."""
        tilting = 0.24 * self.mass * (self.wheelbase / 2) ** 2
        least, most = (ratio * self.mass * GRAVITY / 4 for ratio in _THRUST_OVER_WEIGHT)
        # Motors for one cell have little torque for their propellers.
        lag = 0.06 if self.cells == 1 else max(0.006 * self.propeller, 0.025)
        coefficient = self._thrust_coefficient()
        return {
            "arm_angle_deg": 45.0,
            "inertia": [tilting, tilting, 1.75 * tilting],
            "thrust_coefficient": coefficient,
            "torque_coefficient": 0.11 * self.propeller * _INCH * coefficient,
            "thrust_max": (thrust := min(max(self._full_thrust(), least), most)),
            "thrust_sure": _SURE * thrust,
            "drag": [share * self.mass for share in (0.3, 0.3, 0.4)],
            "lift": 0.0,
            "motor_time_constant": lag,
            "rate_time_constant": lag,
        }

    def _thrust_coefficient(self) -> float:
        """Small propellers have more pitch and more blades for their size."""
        per_turn = min(0.17 * (5 / self.propeller) ** 0.55, 0.18)
        return float(per_turn * _AIR_DENSITY * (self.propeller * _INCH) ** 4 / (2 * math.pi) ** 2)

    def _full_thrust(self) -> float:
        """Of one rotor [N]. Builders choose motors that give much the same speed at the tips."""
        tip_speed = 60 * self.cells**0.55 * min((7 / self.propeller) ** 0.45, 1)
        return float(self._thrust_coefficient() * (2 * tip_speed / (self.propeller * _INCH)) ** 2)

    def _clearance(self) -> float:
        return (self.wheelbase + self.propeller * _INCH) / 2 + _WALL_GAP
