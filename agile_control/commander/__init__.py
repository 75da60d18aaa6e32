"""Flight modes, guards and failsafes, around the outer controller and the inner loop."""

from agile_control.commander.inner import InnerStage
from agile_control.commander.mission import Mission
from agile_control.commander.requests import configure_request, follow_request
from agile_control.commander.stage import ControllerStage

__all__ = ["ControllerStage", "InnerStage", "Mission", "configure_request", "follow_request"]
