"""Configuration keys as ROS parameters."""

from array import array
from collections.abc import Iterable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from agile_control.config import Config
from agile_control.config.layers import ROS_OWN_KEYS, STAND_INS, from_parameter, parameter_settings
from agile_control.config.schema import keys
from agile_control.errors import InputError


def declare(node: Node, config: Config) -> Config:
    """Declare every key. Returns `config` with the parameters of the node's command line in it."""
    given = {name: _plain(each.value) for name, each in node._parameter_overrides.items()}
    overrides, notices = parameter_settings(Config, given)
    for notice in notices:
        node.get_logger().warning(notice)
    if overrides:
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
        if not parameter.name.startswith(ROS_OWN_KEYS)
    }


def changes(old: Config, new: Config) -> list[Parameter]:
    """The parameters that turn one configuration into another."""
    return [
        Parameter(key.name, value=_to_ros(key.value(new)))
        for key in keys()
        if key.value(old) != key.value(new)
    ]


def _to_ros(value: Any) -> Any:
    value = list(value) if isinstance(value, tuple) else value
    return next((text for text, meant in STAND_INS.items() if value == meant), value)


def _from_ros(parameter: Parameter) -> Any:
    if parameter.value is None:
        raise InputError(f"{parameter.name} cannot be deleted")
    return from_parameter(_plain(parameter.value))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, array) else value
