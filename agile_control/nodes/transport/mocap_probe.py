"""Listen to the motion-capture topic for `agile-control doctor`."""

import os
import time

import rclpy
from rclpy.exceptions import InvalidTopicNameException
from rclpy.signals import SignalHandlerOptions
from rclpy.validate_topic_name import validate_topic_name

from agile_control.config.ros import RosConfig
from agile_control.core.messages import Pose, standard, topics
from agile_control.errors import InputError
from agile_control.nodes.launching.local import local_environment
from agile_control.nodes.launching.network import off_shared_memory
from agile_control.nodes.transport.mocap import MocapInput
from agile_control.nodes.transport.raw import Inboxes


def listen(
    topic: str, config: RosConfig, network: bool, patience: float, duration: float
) -> tuple[list[tuple[float, Pose]], str]:
    """The poses of `duration` [s] from the first, each with its wall-clock time of arrival.

    With them comes the reason, if what is published gives none.
    """
    try:
        validate_topic_name(topic)
    except InvalidTopicNameException as error:
        raise InputError(f"--mocap-topic: {error}") from error
    os.environ.update(off_shared_memory() if network else local_environment())
    remapping = ["--ros-args", "-r", f"{topics.POSE}:={topic}"]
    rclpy.init(args=remapping, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = rclpy.create_node("doctor", enable_rosout=False, start_parameter_services=False)
        mocap, inboxes = MocapInput(node, config.mocap_body, config.body_frame), Inboxes(node, 1)
        heard: list[tuple[float, Pose]] = []
        end = time.monotonic() + patience
        while time.monotonic() < end:
            mocap.look()
            inboxes.wait([mocap.inbox])
            while data := mocap.take():
                if not heard:
                    end = time.monotonic() + duration
                heard.append((time.time(), standard.decode_pose_into(data, Pose())))
        return heard, mocap.problem()
    finally:
        rclpy.try_shutdown()
