"""What the stages hand to each other. A stage reuses its output, so copy what you keep."""

# ruff: noqa: F401
from agile_control.core.messages.commands import RotorCommand, ThrustCommand, ThrustSetpoint
from agile_control.core.messages.fields import Array
from agile_control.core.messages.note import Batch, Note
from agile_control.core.messages.request import Reply, Request
from agile_control.core.messages.sensors import Pose, Sensors
from agile_control.core.messages.state import State
from agile_control.core.messages.status import Event, Status
from agile_control.core.messages.truth import Tick, Truth
