"""Listen to the motion-capture topic for `agile-control doctor`."""

import os
import time
from collections.abc import Iterator
from itertools import islice

import rclpy

from agile_control.config.ros import RosConfig
from agile_control.core.messages import Pose, standard, topics
from agile_control.nodes.launching import middleware
from agile_control.nodes.threads import in_ros
from agile_control.nodes.transport import Inboxes
from agile_control.nodes.transport.firewall import filter_sockets
from agile_control.nodes.transport.mocap import UNADMITTED, MocapInput

_UNDER_WAY = 0.3  # s in which the poses that have passed the socket already are taken


def listen(
    topic: str, config: RosConfig, network: bool, patience: float, duration: float
) -> tuple[list[tuple[float, Pose]], str]:
    """The poses of `duration` [s] from the first, each with its wall-clock time of arrival.

    With them comes the reason, if what is published gives none.
    """
    middleware.ros_name(topic, "--mocap-topic", "/vicon/uav")
    admitted = middleware.addresses(config.admit) if network else []
    os.environ.update(middleware.environment(network))
    with in_ros(["--ros-args", "-r", f"{topics.POSE}:={topic}"]):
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
