"""The simulated world. None of these keys reaches a controller."""

from typing import Annotated, Literal

from pydantic import Field

from agile_control.config.lab import LabConfig
from agile_control.core.keys import Section, key

FULL_CELL = 4.2  # V
WindSpeed = Annotated[float, Field(ge=-100, le=100)]


class BatteryConfig(Section):
    """A lithium-polymer pack. `thrust_max` is what it gives when full."""

    cells: int = key(0, "", "In series; 0 takes `safety.battery_cells`, or else 4.", ge=0, le=24)
    charge: float = key(1.0, "", "Share of the capacity left at the start.", ge=0, le=1)
    sag: float = key(0.0, "", "Share of the voltage lost at full throttle.", ge=0, le=0.3)
    hover_time: float = key(0.0, "s", "Hover that empties a full pack; 0 never drains it.", ge=0)


class SimulationConfig(Section):
    """What surrounds the simulated vehicle."""

    world: Literal["ideal", "lab"] = key(
        "ideal", "", "`lab` adds real air, motors, vibration, mounting errors and a radio."
    )
    command_delay: float = key(0.0, "s", "Until a rotor command reaches the motors.", ge=0, le=0.5)
    state_delay: float = key(
        0.0, "s", "Age of the pose and velocity that `--state truth` hands over.", ge=0, le=0.5
    )
    wind: tuple[WindSpeed, WindSpeed, WindSpeed] = key(
        (0.0, 0.0, 0.0), "m/s", "Mean velocity of the air, in the world frame."
    )
    gust: float = key(0.0, "m/s", "Standard deviation of the wind on each axis.", ge=0, le=30)
    gust_time: float = key(1.0, "s", "Correlation time of the gusts.", ge=0.05, le=1000)
    battery: BatteryConfig = BatteryConfig()
    lab: LabConfig = LabConfig()
