"""The onboard nodes, flying a simulated vehicle. `--show-args` lists the arguments."""

import runpy
from pathlib import Path


def generate_launch_description():
    """Called by `ros2 launch`."""
    return runpy.run_path(str(Path(__file__).with_name("stack.py")))["describe"]("sitl")
