"""Fault detection and isolation: residuals, one sequential test, and one table of hypotheses."""

from agile_control.estimation.faults.monitor import Monitor, Sighting, Verdict

__all__ = ["Monitor", "Sighting", "Verdict"]
