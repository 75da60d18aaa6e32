"""SHARE ARGUMENT:=VALUE...: fly `sitl.launch.py` under a Python that has ROS and nothing of ours.

`launch` itself has no wheel, so this starts the processes that the launch file would hand it.
"""

import os
import runpy
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

assert find_spec("rclpy") and not find_spec("pydantic"), "this Python must have only ROS"
folder = Path(sys.argv[1], "launch")
for name in ("sitl", "flight", "replay"):
    assert runpy.run_path(str(folder / f"{name}.launch.py"))["generate_launch_description"]
arguments = dict(word.split(":=") for word in sys.argv[2:])
planned = runpy.run_path(str(folder / "stack.py"))["plan"]("sitl", arguments)
children = {
    process["name"]: subprocess.Popen(process["command"], env=os.environ | process["environment"])
    for process in planned["processes"]
}
try:
    children["sim"].wait(600)
    for child in children.values():
        child.send_signal(signal.SIGINT)
    if failed := [name for name, child in children.items() if child.wait(60)]:
        sys.exit(f"{', '.join(failed)} failed")
finally:
    for child in children.values():
        child.kill()
    shutil.rmtree(planned["scratch"])
    subprocess.run(planned["clean_up"], check=True)
