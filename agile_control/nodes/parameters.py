"""Configuration keys as ROS parameters."""

from array import array
from collections.abc import Iterable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from agile_control.config import Config
from agile_control.config.layers import STAND_INS, from_parameter, parameter_settings
from agile_control.config.schema import keys
from agile_control.errors import InputError

_KEYS = {key.name: key for key in keys()}


def declare(node: Node, config: Config) -> Config:
    """Declare every key. Returns `config` with the parameters of the node's command line in it."""
    given = {name: _plain(each.value) for name, each in node._parameter_overrides.items()}
    overrides, notices = parameter_settings(Config, given)
    for notice in notices:
        node.get_logger().warning(notice)
    config = config.updated(overrides) if overrides else config
    for name, key in _KEYS.items():
        descriptor = ParameterDescriptor(
            description=f"{key.description} [{key.unit}]" if key.unit else key.description,
            additional_constraints=key.allowed,
            dynamic_typing=True,  # so that 1 is as good as 1.0; the schema checks the type
        )
        node.declare_parameter(name, _value(name, config), descriptor, ignore_override=True)
    return config


def of(config: Config) -> list[Parameter]:
    """A parameter for each key."""
    return [Parameter(name, value=_value(name, config)) for name in _KEYS]


def changes(config: Config, parameters: Iterable[Parameter]) -> dict[str, Any]:
    """The dotted keys to which parameters give other values than `config` has, and those values."""
    ours = {each.name: _plain(each.value) for each in parameters if each.name in _KEYS}
    if deleted := [name for name, value in ours.items() if value is None]:
        raise InputError(f"{deleted[0]} cannot be deleted")
    return {n: from_parameter(value) for n, value in ours.items() if value != _value(n, config)}


def _value(name: str, config: Config) -> Any:
    value = _plain(_KEYS[name].value(config))
    return next((text for text, meant in STAND_INS.items() if value == meant), value)


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, array | tuple) else value
