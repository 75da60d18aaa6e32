"""The battery's voltage."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.config import Config
from agile_control.core.messages.status import Response

_FULL_CELL = 4.4  # V: a high-voltage lithium cell's 4.35, read 1 % too high
_OVERFULL_CELL = 4.6  # V; no error of the reading explains this
_EMPTY_CELL, _DEAD_CELL = 3.0, 2.5  # V at rest; the second if the user lands as low as that
# Five cells are rare, and are counted only from this voltage, so that four need no key.
_EMPTY_CELL_OF_FIVE = 3.4  # V
_LAG = 1.0  # s; longer than the sag of one hard turn


class Battery:
    """The voltage of one cell, smoothed. It is NaN with no reading, and then never low.

    Where several counts of cells fit the voltage, it takes the highest, which is safe under all.
    """

    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._fewest = self._cells = config.safety.battery_cells
        self._voltage = self.cell_voltage = math.nan

    def update(self, voltage: float, dt: float, is_loaded: bool) -> None:
        """Take a reading of the pack [V]. Cells are not counted under load, which sags them."""
        if not 1 < voltage < 200:
            return
        if not is_loaded or math.isnan(self._voltage):
            self._voltage = voltage
            if not self._safety.battery_cells:
                self._fewest = math.ceil(voltage / _FULL_CELL)
                self._cells = max(self._most_cells(voltage), self._fewest)
        self._voltage += min(dt / _LAG, 1) * (voltage - self._voltage)
        self.cell_voltage = self._voltage / self._cells

    def arming_problem(self) -> str:
        """Why the vehicle may not arm on this pack; empty if it may."""
        least = self._safety.cell_voltage_arm
        if self.cell_voltage > _OVERFULL_CELL:
            return (
                f"the battery's {self._voltage:.1f} V is too much for {self._cells} cells: check"
                " safety.battery_cells"
            )
        if self.cell_voltage < least:
            return f"{self.complaint()}; safety.cell_voltage_arm is {least:g} V"
        return ""

    def complaint(self) -> str:
        """Words for a low battery."""
        words = f"low battery: {self.cell_voltage:.2f} V a cell, of {self._cells}"
        if self._fewest < self._cells:
            words += f", unless it has only {self._fewest}: set safety.battery_cells"
        return words

    def _most_cells(self, voltage: float) -> int:
        landing = max(self._safety.cell_voltage_land, _DEAD_CELL)
        most = math.floor(voltage / min(landing, _EMPTY_CELL))
        return 4 if most == 5 and voltage < 5 * min(landing, _EMPTY_CELL_OF_FIVE) else most


class LowBattery(Guard):
    """Lands below `safety.cell_voltage_land`."""

    name = "battery"

    def __init__(self, config: Config, battery: Battery) -> None:
        super().__init__(config)
        self._battery = battery

    def level(self, now: Situation) -> float:
        if now.is_landing:
            return 0.0
        return self._config.safety.cell_voltage_land / self._battery.cell_voltage

    def alarm(self, now: Situation) -> Alarm:
        return Alarm(Response.LAND, self._battery.complaint())
