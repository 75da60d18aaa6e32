"""The whole configuration."""

from typing import Any, Literal

from agile_control.config.base import Section, key
from agile_control.config.control import ControlConfig, FeaturesConfig
from agile_control.config.realtime import RealtimeConfig
from agile_control.config.safety import SafetyConfig
from agile_control.config.simulation import SimulationConfig
from agile_control.config.link import LinkConfig
from agile_control.config.vehicle import VehicleConfig


class Config(Section):
    """Every key of the stack."""

    controller: Literal["nmpc", "dfbc"] = key("nmpc", "", "The outer controller.")
    inner_loop: Literal["indi", "pid", "none"] = key("indi", "", "The inner loop.")
    sample_rate: float = key(500.0, "Hz", "IMU samples, and so control ticks.", ge=100, le=2000)
    vehicle: VehicleConfig = VehicleConfig()
    plant: dict[str, Any] = key({}, "", "The vehicle's keys again, for the simulated one only.")
    features: FeaturesConfig = FeaturesConfig()
    control: ControlConfig = ControlConfig()
    link: LinkConfig = LinkConfig()
    safety: SafetyConfig = SafetyConfig()
    realtime: RealtimeConfig = RealtimeConfig()
    simulation: SimulationConfig = SimulationConfig()
