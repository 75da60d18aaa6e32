"""Requests that carry more than an action, and the rules for changing the configuration."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from agile_control.commander.modes import MODES, Refusal
from agile_control.config import Config
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import MODE_NAMES, Mode
from agile_control.errors import InputError
from agile_control.reference import Trajectory

_LIVE = ("control", "nmpc", "dfbc", "trajectory")
_WHEN_SETTLED = ("controller", "inner_loop", "features")
_WHEN_DISARMED = ("vehicle", "safety")


def follow_request(trajectory: Trajectory, start_time: float | None = None) -> Request:
    """Follow a trajectory, with its zero at `start_time` [s], or as soon as it can be joined."""
    start = math.nan if start_time is None else float(start_time)
    return Request("follow", trajectory=trajectory.to_bytes(), start_time=start)


def configure_request(settings: Mapping[str, Any]) -> Request:
    """Change configuration keys, given as dotted names."""
    return Request("configure", settings=json.dumps(dict(settings)))


def delay_request(delay: float) -> Request:
    """Report the stack's own share [s] of the command delay."""
    return Request("delay", count=round(1e6 * delay))


def requested_config(request: Request, config: Config) -> Config:
    """The configuration that a `configure` request asks for."""
    try:
        settings = json.loads(request.settings)
    except ValueError as error:
        raise InputError(f"the settings are not JSON: {error}") from None
    if not isinstance(settings, dict):
        raise InputError("the settings must be a JSON object of keys and values")
    return config.updated(settings)


def check_change(old: Config, new: Config, mode: Mode) -> None:
    """Raise `Refusal` unless every key that differs may change in this mode."""
    now = f"the mode is {MODE_NAMES[mode]}"
    for section in _changed_sections(old, new):
        if section in _WHEN_DISARMED:
            if MODES[mode].armed:
                raise Refusal(f"{section} keys change only while disarmed; {now}")
        elif section in _WHEN_SETTLED:
            if not MODES[mode].settled:
                raise Refusal(f"{section} changes only in hover or on the ground; {now}")
        elif section not in _LIVE:
            raise Refusal(f"{section} is read at start-up: change it in a file and restart")


def variants(config: Config) -> Iterator[Config]:
    """Configurations that, between them, need all the compiled code that a change can call for."""
    for controller, inner_loop, is_on in (
        ("dfbc", "indi", True),
        ("nmpc", "pid", False),
        ("nmpc", "none", True),
    ):
        settings = {"controller": controller, "inner_loop": inner_loop}
        features = {f"features.{name}": is_on for name, _ in config.features}
        yield config.updated(settings | features | {"control.command_delay": 0.01})


def _changed_sections(old: Config, new: Config) -> Iterator[str]:
    return (name for name in type(old).model_fields if getattr(old, name) != getattr(new, name))
