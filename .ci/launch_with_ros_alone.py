"""SHARE ARGUMENT:=VALUE...: fly `sitl.launch.py` under a Python that has ROS and nothing of ours.

`launch` itself has no wheel, so this starts the process that the launch file would hand it.
"""

import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

assert find_spec("rclpy") and not find_spec("pydantic"), "this Python must have only ROS"
folder = Path(sys.argv[1], "launch")
for name in ("sitl", "flight", "replay"):
    assert runpy.run_path(str(folder / f"{name}.launch.py"))["generate_launch_description"]
arguments = dict(word.split(":=") for word in sys.argv[2:])
command = runpy.run_path(str(folder / "stack.py"))["command"]("sitl", arguments)
said = subprocess.run(command, check=True, timeout=600, stderr=subprocess.PIPE, text=True).stderr
assert "completed" in said and "has died" not in said and "Traceback" not in said, said
