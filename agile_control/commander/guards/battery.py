"""The battery's voltage."""

import math

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.config import Config
from agile_control.core.messages.status import Response

_FULL_CELL = 4.35  # V, of a high-voltage lithium cell
_LAG = 1.0  # s; longer than the sag of one hard turn


class Battery:
    """The voltage of one cell, smoothed. It is NaN with no reading, and then never low."""

    def __init__(self, config: Config) -> None:
        self._configured_cells = self._cells = config.safety.battery_cells
        self._voltage = self.cell_voltage = math.nan

    def update(self, voltage: float, dt: float, armed: bool) -> None:
        """Take a reading of the pack [V]."""
        if not 1 < voltage < 200:
            return
        if not armed or math.isnan(self._voltage):
            self._voltage = voltage
            self._cells = self._configured_cells or math.ceil(voltage / _FULL_CELL - 0.01)
        self._voltage += min(dt / _LAG, 1) * (voltage - self._voltage)
        self.cell_voltage = self._voltage / self._cells

    def complaint(self) -> str:
        """Words for a low battery."""
        return f"low battery: {self.cell_voltage:.2f} V a cell, of {self._cells}"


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
