"""The quickest way through a track."""

from agile_control.racing.planner import Race, plan_race

__all__ = ["Race", "plan_race"]
