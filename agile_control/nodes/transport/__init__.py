"""How messages get into and out of the nodes, and their conversion from and to ROS types."""

from agile_control.nodes.transport.raw import (
    LOOK_STRIDE,
    PATIENCE,
    Inbox,
    Inboxes,
    Outlet,
    best_effort,
    lossless,
    message_class,
    ros_class,
)

__all__ = [
    "LOOK_STRIDE",
    "PATIENCE",
    "Inbox",
    "Inboxes",
    "Outlet",
    "best_effort",
    "lossless",
    "message_class",
    "ros_class",
]
