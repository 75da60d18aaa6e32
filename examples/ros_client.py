"""An rclpy client that arms, takes off, flies a trajectory and lands.

agile-control fly --wait --namespace uav1
eval "$(agile-control env)"    # in a second terminal
python examples/ros_client.py track:lemniscate-a --ros-args -r __ns:=/uav1
"""

import os
import sys
import time

import rclpy
from rclpy.action import ActionClient
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args
from std_srvs.srv import Trigger

from agile_control.action import FollowTrajectory
from agile_control.msg import Status

PATIENCE = 120.0  # s for each step


class Client(Node):
    def __init__(self):
        super().__init__("client")
        self.status = Status()
        self.create_subscription(Status, "status", self.on_status, qos_profile_sensor_data)
        self.triggers = {n: self.create_client(Trigger, n) for n in ("arm", "takeoff", "land")}
        self.action = ActionClient(self, FollowTrajectory, "follow_trajectory")

    def on_status(self, status):
        if status.mode != self.status.mode:
            print(f"{status.mode}: {status.reason}")
        self.status = status

    def wait(self, what, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                sys.exit(f"Gave up waiting for {what}. {self.status.warning}")
            rclpy.spin_once(self, timeout_sec=0.1)

    def call(self, name):
        self.wait(f"the service {name}", self.triggers[name].service_is_ready)
        future = self.triggers[name].call_async(Trigger.Request())
        self.wait(f"an answer to {name}", future.done)
        if not future.result().success:
            sys.exit(f"{name} was refused: {future.result().message}")

    def follow(self, trajectory):
        """Returns when it has been flown. `send_goal_async` can also take a feedback callback."""
        self.wait("the action", self.action.server_is_ready)
        sent = self.action.send_goal_async(FollowTrajectory.Goal(trajectory=trajectory))
        self.wait("an answer to the goal", sent.done)
        ended = sent.result().get_result_async()
        self.wait("the trajectory's end", ended.done)
        if not ended.result().result.success:
            sys.exit(f"{trajectory} was not flown: {ended.result().result.message}")


def main(trajectory="track:lemniscate-a"):
    # Python keeps Ctrl-C, so that ROS is still there to ask for the landing.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    client = Client()
    client.wait("a vehicle that can arm", lambda: client.status.can_arm)
    client.call("arm")
    try:
        client.call("takeoff")
        client.wait("the hover", lambda: client.status.mode == "hover")
        # The vehicle reads the file, and may have been started in another folder.
        client.follow(os.path.abspath(trajectory) if os.path.exists(trajectory) else trajectory)
    finally:
        client.call("land")
        client.wait("the landing", lambda: not client.status.armed)


if __name__ == "__main__":
    main(*remove_ros_args()[1:])
