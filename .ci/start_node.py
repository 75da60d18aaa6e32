"""Start a node's executable, and fail unless it joins the ROS graph and stops when told to."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import rclpy

from agile_control.nodes.launching import middleware
from agile_control.nodes.launching.claims import private_domain

executable = Path(sys.argv[1])
with private_domain() as domain:
    os.environ.update(middleware.environment(), ROS_DOMAIN_ID=str(domain))
    rclpy.init()
    observer = rclpy.create_node("observer")
    process = subprocess.Popen([executable])
    try:
        deadline = time.monotonic() + 300
        while not observer.count_publishers("state"):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{executable} did not come up")
            time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        if status := process.wait(60):
            sys.exit(f"{executable} stopped with status {status}")
    finally:
        process.kill()
        observer.destroy_node()
        rclpy.shutdown()
print(f"{executable} came up and stopped")
