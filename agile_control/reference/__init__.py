"""What to fly: trajectories from files, names and points, and the transitions between them."""

from agile_control.reference.formats.points import from_points
from agile_control.reference.loading import load_trajectory
from agile_control.reference.trajectory import Trajectory

__all__ = ["Trajectory", "from_points", "load_trajectory"]
