"""From what the user typed to a trajectory."""

from agile_control.config.schema import Config
from agile_control.reference.ellipse import DURATION, parse_ellipse
from agile_control.reference.trajectory import Trajectory


def load_trajectory(
    spec: str, config: Config | None = None, *, duration: float | None = None, ground: bool = True
) -> Trajectory:
    """Load an ellipse."""
    trajectory = parse_ellipse(spec.partition(":")[2], duration or DURATION)
    lift = (config or Config()).trajectory.clearance - trajectory.bounds()[0][2]
    return trajectory.shifted([0, 0, lift]) if ground and lift > 0 else trajectory
