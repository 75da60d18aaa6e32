"""Listen to the motion-capture topic for `agile-control doctor`."""

import os
import time
from collections.abc import Iterator
from itertools import islice

import rclpy
from rclpy.exceptions import InvalidTopicNameException
from rclpy.signals import SignalHandlerOptions
from rclpy.validate_topic_name import validate_topic_name

from agile_control.config.ros import RosConfig
from agile_control.core.messages import Pose, standard, topics
from agile_control.errors import InputError
from agile_control.nodes.launching.local import local_environment
from agile_control.nodes.launching.network import addresses, off_shared_memory
from agile_control.nodes.transport.firewall import filter_sockets
from agile_control.nodes.transport.mocap import UNADMITTED, MocapInput
from agile_control.nodes.transport.raw import Inboxes

_UNDER_WAY = 0.3  # s in which the poses that have passed the socket already are taken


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
    admitted = addresses(config.admit, "ros.admit") if network else []
    os.environ.update(off_shared_memory() if network else local_environment())
    remapping = ["--ros-args", "-r", f"{topics.POSE}:={topic}"]
    rclpy.init(args=remapping, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = rclpy.create_node("doctor", enable_rosout=False, start_parameter_services=False)
        mocap, inboxes = MocapInput(node, config.mocap_body, config.body_frame), Inboxes(node, 1)

        def poses(seconds: float) -> Iterator[tuple[float, Pose]]:
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                mocap.look()
                inboxes.wait([mocap.inbox])
                for data in iter(mocap.take, None):
                    yield time.time(), standard.decode_pose_into(data, Pose())

        if not (first := list(islice(poses(patience), 1))):
            return [], mocap.problem()
        if not network:
            return first + list(poses(duration)), ""
        # Somebody publishes. From here on, only what the gateway would take is heard.
        filter_sockets(admitted)
        list(poses(_UNDER_WAY))
        heard = list(poses(duration))
        return heard, "" if heard else f"no poses from {topic}: {UNADMITTED}"
    finally:
        rclpy.try_shutdown()
