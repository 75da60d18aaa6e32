"""A lithium-polymer pack whose voltage limits the rotors' top speed."""

import numpy as np
from casadi import SX, fmax, fmin, sum1

from agile_control.config.simulation import FULL_CELL, BatteryConfig
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.messages import Array


class Battery:
    """Symbolic parameters and equations. `pack` gives the values."""

    def __init__(self) -> None:
        self.vector = SX.sym("battery", 4)
        self.cells, self.sag, self.drain, self.speed_max = (self.vector[i] for i in range(4))

    def load(self, rotor_speeds: SX) -> SX:
        """Power drawn, over that at full throttle."""
        return sum1((rotor_speeds / self.speed_max) ** 3) / 4

    def voltage(self, charge: SX, rotor_speeds: SX) -> SX:
        """At the terminals [V]: a slope from 4.2 V to 3.6 V a cell, then the knee to 3.2 V."""
        resting = 3.6 + 0.6 * charge - 0.4 * (1 - charge) ** 12
        return self.cells * resting * (1 - self.sag * self.load(rotor_speeds))

    def speed_limit(self, charge: SX, rotor_speeds: SX) -> SX:
        """The fastest that the motors can be driven [rad/s]."""
        share = self.voltage(charge, rotor_speeds) / (self.cells * FULL_CELL * (1 - self.sag))
        return self.speed_max * fmin(share, 1)

    def drained(self, charge: SX, rotor_speeds: SX, dt: SX) -> SX:
        """The charge left after `dt`."""
        return fmax(charge - self.drain * self.load(rotor_speeds) * dt, 0)


def pack(battery: BatteryConfig, vehicle: VehicleConfig) -> Array:
    """The values for `Battery.vector`."""
    hover_load = (vehicle.hover_speed / vehicle.speed_max) ** 3
    drain = 1 / (battery.hover_time * hover_load) if battery.hover_time else 0.0
    return np.array([battery.cells, battery.sag, drain, vehicle.speed_max])
