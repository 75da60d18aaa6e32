"""Fault detection and isolation: residuals, one sequential test, and one table of hypotheses."""

from agile_control.estimation.faults.monitor import Monitor, Verdict
from agile_control.estimation.faults.spans import Sighting

__all__ = ["Monitor", "Sighting", "Verdict"]
