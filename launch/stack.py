"""What the launch files share. Each starts `agile-control launch`, which runs the nodes.

So no signal of `ros2 launch` reaches a node that is flying. And since that runs under ROS's own
Python, which need not see the stack's libraries, nothing here imports the stack.
"""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import yaml

HERE = Path(os.path.abspath(__file__)).parent  # not resolved: colcon may install links
ARGUMENTS = yaml.safe_load((HERE / "arguments.yaml").read_text(encoding="utf-8"))
REFUSED = 2  # the exit status of `agile-control`


def find_program():
    """The `agile-control` that was installed with this file, or else one that is at hand."""
    folders = [
        HERE / "../../../bin" if HERE.parents[1].name == "share" else HERE / "../.venv/bin",
        Path(sys.executable).parent,
        os.environ.get("PATH", ""),
    ]
    if program := shutil.which("agile-control", path=os.pathsep.join(map(str, folders))):
        return os.path.abspath(program)
    raise RuntimeError("agile-control was not found. Install it as docs/install.md says")


def command(name, configurations):
    """What the launch file `name` starts, given the configurations of its launch context."""
    words = [f"{key}:={configurations[key]}" for key in ARGUMENTS[name] if key in configurations]
    # What PushRosNamespace, SetParameter, SetParametersFromFile and SetRemap leave behind.
    included = {
        "namespace": configurations.get("ros_namespace") or "",
        "parameters": configurations.get("global_params") or [],
        "remappings": configurations.get("ros_remaps") or [],
    }
    words += ["--ros2-launch", json.dumps(included, default=str)]
    return [find_program(), "launch", name, *words]


def describe(name):
    """The description of `NAME.launch.py`."""
    from launch.actions import DeclareLaunchArgument, OpaqueFunction

    from launch import LaunchDescription

    declarations = [
        DeclareLaunchArgument(key, default_value=default, description=description)
        for key, (default, description) in ARGUMENTS[name].items()
    ]
    start = OpaqueFunction(
        function=lambda context: [_action(command(name, context.launch_configurations))]
    )
    return LaunchDescription([*declarations, start])


def _action(words):
    from launch.actions import EmitEvent, ExecuteProcess, Shutdown
    from launch.events import matches_action
    from launch.events.process import SignalProcess

    class Stack(ExecuteProcess):
        def _shutdown_process(self, context, *, send_sigint):
            # One SIGTERM, and no time limit. The stock SIGINT would count as a second Ctrl-C.
            is_running = super()._shutdown_process(context, send_sigint=False)
            event = SignalProcess(
                signal_number=signal.SIGTERM, process_matcher=matches_action(self)
            )
            return [EmitEvent(event=event)] if is_running else None

    def ended(event, context):
        if event.returncode == REFUSED:
            raise RuntimeError("agile_control did not start; see above")
        return None if context.is_shutdown else Shutdown(reason="agile_control has ended")

    return Stack(cmd=words, name="agile_control", output="screen", on_exit=ended)
