"""The onboard nodes, flying a simulated vehicle. `--show-args` lists the arguments."""

from agile_control.launching.description import describe


def generate_launch_description():
    """Called by `ros2 launch`."""
    return describe(simulated=True)
