"""Listen to the motion-capture topic for `agile-control doctor`."""

import os
import time

import rclpy
from rclpy.exceptions import InvalidTopicNameException
from rclpy.signals import SignalHandlerOptions
from rclpy.validate_topic_name import validate_topic_name

from agile_control.errors import InputError
from agile_control.launching.local import local_environment
from agile_control.messages import Pose, standard, topics
from agile_control.nodes.transport import Inbox, best_effort


def listen(topic: str, network: bool, patience: float, duration: float) -> list[tuple[float, Pose]]:
    """The poses of `duration` [s] from the first, each with its wall-clock time of arrival."""
    try:
        validate_topic_name(topic)
    except InvalidTopicNameException as error:
        raise InputError(f"--mocap-topic: {error}") from error
    if not network:
        os.environ.update(local_environment())
    remapping = ["--ros-args", "-r", f"{topics.POSE}:={topic}"]
    rclpy.init(args=remapping, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = rclpy.create_node("doctor", enable_rosout=False, start_parameter_services=False)
        inbox = Inbox(node, topics.POSE, best_effort(1000))
        heard: list[tuple[float, Pose]] = []
        end = time.monotonic() + patience
        while time.monotonic() < end:
            if data := inbox.wait():
                if not heard:
                    end = time.monotonic() + duration
                heard.append((time.time(), standard.decode_pose_into(data, Pose())))
        return heard
    finally:
        rclpy.try_shutdown()
