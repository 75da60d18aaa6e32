"""Configuration keys as ROS parameters."""

from array import array
from collections.abc import Iterable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from agile_control.config import Config
from agile_control.config.schema import keys
from agile_control.errors import InputError

NULL = "null"  # ROS has no such value: a parameter that is unset is deleted
_OF_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def declare(node: Node, config: Config) -> Config:
    """Declare every key. Returns `config` with the parameters of the node's command line in it."""
    if overrides := settings_of(node._parameter_overrides.values()):
        config = config.updated(overrides)
    declarations = [
        (
            key.name,
            _to_ros(key.value(config)),
            ParameterDescriptor(
                description=f"{key.description} [{key.unit}]" if key.unit else key.description,
                additional_constraints=key.allowed,
                dynamic_typing=True,  # so that 1 is as good as 1.0; the schema checks the type
            ),
        )
        for key in keys()
    ]
    node.declare_parameters("", declarations, ignore_override=True)
    return config


def settings_of(parameters: Iterable[Parameter]) -> dict[str, Any]:
    """The dotted keys and values that parameters hold, less those that ROS itself declares."""
    return {
        parameter.name: _from_ros(parameter)
        for parameter in parameters
        if not parameter.name.startswith(_OF_ROS)
    }


def changes(old: Config, new: Config) -> list[Parameter]:
    """The parameters that turn one configuration into another."""
    return [
        Parameter(key.name, value=_to_ros(key.value(new)))
        for key in keys()
        if key.value(old) != key.value(new)
    ]


def _to_ros(value: Any) -> Any:
    if value is None:
        return NULL
    return list(value) if isinstance(value, tuple) else value


def _from_ros(parameter: Parameter) -> Any:
    value = parameter.value
    if value is None:
        raise InputError(f"{parameter.name} cannot be deleted")
    if isinstance(value, array):
        return value.tolist()
    return None if value == NULL else value
