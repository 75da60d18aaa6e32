"""Play a bag into rviz2. It starts no flight node, so it opens no port and commands nothing."""

import runpy
from pathlib import Path


def generate_launch_description():
    """Called by `ros2 launch`."""
    return runpy.run_path(str(Path(__file__).with_name("stack.py")))["describe"]("replay")
