"""What the launch files share.

`ros2 launch` runs under ROS's own Python, which need not see the stack's libraries. So nothing here
imports the stack: `agile-control` checks the arguments and says which processes to start.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

HERE = Path(os.path.abspath(__file__)).parent  # not resolved: colcon may install links
ARGUMENTS = yaml.safe_load((HERE / "arguments.yaml").read_text(encoding="utf-8"))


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


def plan(name, configurations):
    """What the launch file `name` starts, given the configurations of its launch context."""
    request = {
        "name": name,
        "arguments": {key: configurations[key] for key in ARGUMENTS[name] if key in configurations},
        # What PushRosNamespace, SetParameter, SetParametersFromFile and SetRemap leave behind.
        "namespace": configurations.get("ros_namespace") or "",
        "parameters": configurations.get("global_params") or [],
        "remappings": configurations.get("ros_remaps") or [],
    }
    answer = subprocess.run(
        [find_program(), "plan-launch"],
        input=json.dumps(request, default=str),
        capture_output=True,
        text=True,
    )
    if answer.returncode:
        raise RuntimeError(answer.stderr.strip().removeprefix("agile-control: "))
    planned = json.loads(answer.stdout)
    planned["notices"][:0] = answer.stderr.splitlines()
    return planned


def describe(name):
    """The description of `NAME.launch.py`."""
    from launch.actions import DeclareLaunchArgument, OpaqueFunction

    from launch import LaunchDescription

    declarations = [
        DeclareLaunchArgument(key, default_value=default, description=description)
        for key, (default, description) in ARGUMENTS[name].items()
    ]
    start = OpaqueFunction(
        function=lambda context: _actions(plan(name, context.launch_configurations))
    )
    return LaunchDescription([*declarations, start])


def _actions(planned):
    from launch.actions import ExecuteProcess, LogInfo, Shutdown

    running = {process["name"] for process in planned["processes"]}

    def on_exit(name):
        def ended(_event, _context):
            running.discard(name)
            if not running:
                shutil.rmtree(planned["scratch"], ignore_errors=True)
                subprocess.run(planned["clean_up"])
                return None
            # Once the stages are up the vehicle may be flying, and what is left must carry on.
            is_up = all(map(os.path.exists, planned["signs_of_life"]))
            is_fatal = name in planned["essential"] or not is_up
            return Shutdown(reason=f"{name} has ended") if is_fatal else None

        return ended

    # Not launch_ros's Node: it would lay the enclosing file's parameters over the checked ones.
    return [LogInfo(msg=notice) for notice in planned["notices"]] + [
        ExecuteProcess(
            cmd=process["command"],
            name=process["name"],
            additional_env=process["environment"],
            output="screen",
            on_exit=on_exit(process["name"]),
            sigterm_timeout="30",  # s; the recorder may have a backlog to write
        )
        for process in planned["processes"]
    ]
