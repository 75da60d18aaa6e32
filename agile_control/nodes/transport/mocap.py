"""A subscription to motion capture, whichever type of message its driver publishes."""

import posixpath
from threading import Lock
from typing import Any

from rclpy.node import Node

from agile_control.core.messages import cdr, mocap, topics
from agile_control.core.names import ESTIMATOR, VIZ
from agile_control.nodes.transport import Inbox, best_effort

POSE_DEPTH = 128  # a burst after a stall of the network
_WALL_CLOCK = 1e8  # s; a simulation's stamps begin near zero, and never get this far
UNADMITTED = "the computer that publishes it is not admitted: add its address to ros.admit"


class MocapInput:
    """Gives PoseStamped. Call `look` now and then: a driver may start at any time.

    `own_frame` is the frame that we publish in /tf, which must not come back as a measurement.
    """

    def __init__(self, node: Node, body: str, own_frame: str) -> None:
        self._node, self._body, self._own_frame = node, body, own_frame
        self._lock = Lock()
        self._kind = self._refusal = ""
        self._picker = mocap.BodyPicker(mocap.POSE_STAMPED, body)
        self.inbox: Inbox | None = None
        self._is_shared = self._has_dropped = False  # with a simulation; one of its poses

    def expect_pose_stamped(self) -> None:
        """Subscribe without waiting for a publisher, unless a body's name hints at another type."""
        if not self._body:
            self._subscribe(mocap.POSE_STAMPED)

    def take(self) -> bytes | None:
        """The oldest pose, if there is one."""
        with self._lock:
            while self.inbox and (data := self.inbox.take()):
                if not (pose := self._picker.pick(data)):
                    continue
                if not self._is_shared or cdr.Cursor(pose).header()[0][0] > _WALL_CLOCK:
                    return pose
                self._has_dropped = True
        return None

    def look(self) -> None:
        """Change to the type that is being published, unless ours has a publisher."""
        self._refusal = ""
        publishers = self._node.get_publishers_info_by_topic(topics.POSE)
        # Its `odom` or /tf may be on our topic. ROS does not tell who sent a message: stamps do.
        self._is_shared = any(map(self._is_simulated, publishers))
        self._has_dropped &= self._is_shared
        if self.inbox and self.inbox.writers():
            return
        kinds = {each.topic_type for each in publishers}
        if not kinds or self._kind in kinds:
            return
        kind = min(kinds & mocap.TYPES.keys() or kinds)
        if kind not in mocap.TYPES:
            known = ", ".join(name.rpartition("/")[2] for name in mocap.TYPES)
            self._refusal = f"its type {kind} cannot be taken: publish one of {known}"
        elif kind == mocap.TF and self._body.lstrip("/") == self._own_frame:
            self._refusal = f"{self._own_frame} is the estimate's own frame: change ros.body_frame"
        else:
            try:
                self._subscribe(kind)
            except ImportError:
                package = kind.partition("/")[0]
                self._refusal = f"its type is {kind}: install {package} on this computer"

    def problem(self) -> str:
        """Why what is published gives no poses; empty if it does, or if nothing is published."""
        with self._lock:
            cause = self._refusal or self._picker.problem()
        topic = self._node.resolve_topic_name(topics.POSE)
        if self._has_dropped:
            return f"a simulation publishes on {topic}: only poses with wall-clock stamps are taken"
        return cause and f"no poses from {topic}: {cause}"

    def _is_simulated(self, publisher: Any) -> bool:
        """Whether it is a node of a simulation, or plays the bag of one."""
        truth = posixpath.join(publisher.node_namespace, topics.TRUTH)
        tellers = self._node.get_publishers_info_by_topic(truth)
        return any(publisher.node_name in (each.node_name, ESTIMATOR, VIZ) for each in tellers)

    def _subscribe(self, kind: str) -> None:
        with self._lock:
            old, self.inbox, self._kind = self.inbox, None, ""
        if old is not None:
            old.close()  # a process may know a topic by one type only
        inbox = Inbox(self._node, topics.POSE, best_effort(POSE_DEPTH), kind)
        with self._lock:
            self.inbox, self._kind, self._picker = inbox, kind, mocap.BodyPicker(kind, self._body)
