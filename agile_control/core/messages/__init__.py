"""What the stages hand to each other. A stage reuses its output, so copy what you keep."""

from agile_control.core.messages.commands import RotorCommand, ThrustCommand
from agile_control.core.messages.fields import Array
from agile_control.core.messages.note import Note
from agile_control.core.messages.sensors import Pose, Sensors
from agile_control.core.messages.state import State
from agile_control.core.messages.truth import Truth

__all__ = ["Note", "Truth", "Array", "Pose", "RotorCommand", "Sensors", "State", "ThrustCommand"]
