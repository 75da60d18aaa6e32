"""The whole configuration."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator

from agile_control.config.control import ControlConfig, DfbcConfig, FeaturesConfig, NmpcConfig
from agile_control.config.estimator import EstimatorConfig
from agile_control.config.keys import Key, walk
from agile_control.config.layers import mapping_settings, validated
from agile_control.config.link import LinkConfig
from agile_control.config.realtime import RealtimeConfig
from agile_control.config.ros import RosConfig
from agile_control.config.safety import SafetyConfig
from agile_control.config.sensors import SensorsConfig
from agile_control.config.simulation import BatteryConfig, SimulationConfig
from agile_control.config.trajectory import TrajectoryConfig
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.keys import Section, key


class Config(Section):
    """Every key of the stack."""

    controller: str = key(
        "nmpc", "", "nmpc, dfbc, or your own: FILE.py:Class or package.module:Class."
    )
    inner_loop: Literal["indi", "pid", "none"] = key(
        "indi", "", "The inner loop; `pid` and `none` are paper baselines."
    )
    sample_rate: float = key(500.0, "Hz", "IMU samples, and so control ticks.", ge=100, le=2000)
    vehicle: VehicleConfig = VehicleConfig()
    plant: dict[str, Any] = key({}, "", "The vehicle's keys again, for the simulated one only.")
    features: FeaturesConfig = FeaturesConfig()
    control: ControlConfig = ControlConfig()
    nmpc: NmpcConfig = NmpcConfig()
    dfbc: DfbcConfig = DfbcConfig()
    estimator: EstimatorConfig = EstimatorConfig()
    link: LinkConfig = LinkConfig()
    safety: SafetyConfig = SafetyConfig()
    realtime: RealtimeConfig = RealtimeConfig()
    ros: RosConfig = RosConfig()
    simulation: SimulationConfig = SimulationConfig()
    sensors: SensorsConfig = SensorsConfig()
    trajectory: TrajectoryConfig = TrajectoryConfig()

    def modelled_vehicle(self) -> VehicleConfig:
        """The vehicle that the controllers plan with."""
        return self.vehicle if self.control.drag_model else self.vehicle.with_air_scaled(0.0)

    def plant_vehicle(self) -> VehicleConfig:
        """The simulated vehicle: `vehicle`, changed by `plant`."""
        return VehicleConfig.model_validate(self.vehicle.model_dump() | self.plant)

    def plant_battery(self) -> BatteryConfig:
        """The simulated pack, with its cells counted."""
        battery = self.simulation.battery
        return battery.model_copy(update={"cells": battery.cells or self.safety.battery_cells or 4})

    def differs(self, other: "Config", *sections: str) -> bool:
        """Whether any key of these sections has another value in `other`."""
        ours, theirs = vars(self), vars(other)
        return any(vars(ours[name]) != vars(theirs[name]) for name in sections)

    def updated(self, overrides: Mapping[str, Any]) -> "Config":
        """A validated copy with dotted or nested keys changed; bad ones raise `InputError`."""
        return validated(Config, mapping_settings(overrides), self)

    @field_validator("controller")
    @classmethod
    def _controller_is_a_name(cls, name: str) -> str:
        if name.strip().lower() in ("nmpc", "dfbc"):
            return name.strip().lower()
        if not re.fullmatch(r"(.+\.py|(?!\d)\w+(\.\w+)*):(?!\d)\w+", name):
            raise ValueError(
                f"it must be one of nmpc, dfbc, FILE.py:Class or package.module:Class, not {name!r}"
            )
        return name

    @field_validator("plant")
    @classmethod
    def _plant_is_a_vehicle(cls, plant: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if not plant or "vehicle" not in info.data:
            return plant
        whole = VehicleConfig.model_validate(info.data["vehicle"].model_dump() | plant)
        return {name: getattr(whole, name) for name in plant}


def keys() -> list[Key]:
    """Every key, in the schema's order. `plant` is left out: it repeats the keys of `vehicle`."""
    return list(walk(Config()))
