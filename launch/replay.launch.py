"""Play a bag into rviz2. No flight node is started, so no port is opened and nothing is commanded.

ros2 launch agile_control replay.launch.py bag:=runs/my-flight speed:=0.25
"""

import sys

from launch.actions import DeclareLaunchArgument, SetEnvironmentVariable, Shutdown
from launch.conditions import IfCondition, UnlessCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from agile_control.launching.local import local_environment
from agile_control.resources import share_path
from launch import LaunchDescription


def generate_launch_description():
    """Called by `ros2 launch`."""
    local = UnlessCondition(LaunchConfiguration("network"))
    namespace = LaunchConfiguration("namespace")
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="A bag, or the folder of a run"),
            DeclareLaunchArgument("speed", default_value="1", description="1 is as flown"),
            DeclareLaunchArgument("rviz", default_value="true", description="Start rviz2"),
            DeclareLaunchArgument(
                "namespace", default_value="replay", description="Apart from any live vehicle's"
            ),
            DeclareLaunchArgument(
                "network", default_value="false", description="Let other computers watch"
            ),
            *(
                SetEnvironmentVariable(name, value, condition=local)
                for name, value in local_environment().items()
            ),
            Node(
                executable=sys.executable,
                exec_name="player",
                arguments=[
                    *("-m", "agile_control.viz.player", LaunchConfiguration("bag")),
                    *("--speed", LaunchConfiguration("speed")),
                ],
                namespace=namespace,
                output="screen",
                on_exit=Shutdown(),
            ),
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(share_path("config") / "agile_control.rviz")],
                namespace=namespace,
                condition=IfCondition(LaunchConfiguration("rviz")),
                on_exit=Shutdown(),
            ),
        ]
    )
