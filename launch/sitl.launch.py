"""The onboard nodes, flying a simulated vehicle. `--show-args` lists the arguments."""

from agile_control.nodes.launching import describe


def generate_launch_description():
    """Called by `ros2 launch`."""
    return describe(simulated=True)
