"""Raw CDR in and out, without an executor.

The stock executor costs about four times the CPU of this for one hop. The wait set and
`take_message` are private to rclpy, so they are used in this file alone.
"""

from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from agile_control.core.messages.topics import ROS_TYPES

PATIENCE = 0.1  # s that a loop waits for a message before it looks around


def lossless(depth: int) -> QoSProfile:
    """Reliable, and a late joiner gets the last `depth`. A slow reader never blocks the writer."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def best_effort(depth: int) -> QoSProfile:
    """Matches any publisher, and never holds new messages back to wait for a lost one."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def ros_class(kind: str) -> Any:
    """The class of a topic of ours, or of a type like `std_srvs/srv/Trigger`; or `ImportError`."""
    package, folder, name = ROS_TYPES.get(kind, kind).split("/")
    module = import_module(f"{package}.{folder}")
    if folder != "action" or "_" not in name:
        return getattr(module, name)
    action, _, part = name.partition("_")
    parts = getattr(module, action).Impl
    return getattr(parts, part, None) or getattr(parts, f"{part}Service")


class Outlet:
    """A publisher of CDR bytes. `kind` is the type of a topic that is not one of ours."""

    def __init__(self, node: Node, topic: str, qos: QoSProfile, kind: str = "") -> None:
        publisher = node.create_publisher(ros_class(kind or topic), topic, qos)
        self.publish: Callable[[bytes], None] = publisher.handle.publish_raw
        self.readers: Callable[[], int] = publisher.handle.get_subscription_count
        self.close: Callable[[], object] = partial(node.destroy_publisher, publisher)
        self.is_read = False

    def look(self) -> None:
        """Bring `is_read` up to date, which is too dear to do for each sample."""
        self.is_read = self.readers() > 0


class _NoExecutor(MutuallyExclusiveCallbackGroup):
    """Hides its members from the executor that serves the rest of their node."""

    def can_execute(self, entity: Any) -> bool:
        return False


class Inbox:
    """A subscription that one thread empties by hand. `kind` is as for `Outlet`."""

    def __init__(self, node: Node, topic: str, qos: QoSProfile, kind: str = "") -> None:
        self._type = ros_class(kind or topic)
        self._subscription = node.create_subscription(
            self._type, topic, lambda _: None, qos, callback_group=_NoExecutor(), raw=True
        )
        self._handle = self._subscription.handle
        self._take, self._holds_one = self._handle.take_message, qos.depth == 1
        self._wait_set = rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, node.context.handle)
        self.writers: Callable[[], int] = self._handle.get_publisher_count
        self.close: Callable[[], object] = partial(node.destroy_subscription, self._subscription)

    def take(self) -> bytes | None:
        """The oldest message, if there is one."""
        taken = self._take(self._type, True)
        return taken and taken[0]

    def take_with_origin(self) -> tuple[bytes, int, int | None] | None:
        """The oldest message, when it was published [ns, wall clock], and its publisher's count."""
        if not (taken := self._take(self._type, True)):
            return None
        data, origin = taken
        return data, origin["source_timestamp"], origin["publication_sequence_number"]

    def newest(self) -> bytes | None:
        """The newest message, if there is one. Older ones are dropped."""
        data = None
        while taken := self._take(self._type, True):
            data = taken[0]
            if self._holds_one:
                break
        return data

    def wait(self, timeout: float = PATIENCE) -> bytes | None:
        """The oldest message, waiting up to `timeout` [s] with the GIL released."""
        wait_set = self._wait_set
        wait_set.clear_entities()
        wait_set.add_subscription(self._handle)
        wait_set.wait(int(timeout * 1e9))
        taken = self._take(self._type, True)
        return taken and taken[0]


class Inboxes:
    """Lets one thread wait on up to `count` inboxes."""

    def __init__(self, node: Node, count: int) -> None:
        self._wait_set = rclpy_implementation.WaitSet(count, 0, 0, 0, 0, 0, node.context.handle)

    def wait(self, inboxes: Iterable[Inbox | None], timeout: float = PATIENCE) -> None:
        """Return when one of them has a message, or after `timeout` [s]."""
        self._wait_set.clear_entities()
        for inbox in inboxes:
            if inbox is not None:
                self._wait_set.add_subscription(inbox._handle)
        self._wait_set.wait(int(timeout * 1e9))
