"""Writing bags, reading them, and scoring the flight that one holds."""

from agile_control.logs.recorder import Recorder

__all__ = ["Recorder"]
