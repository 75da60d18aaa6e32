"""The console's end of ROS: it listens to one vehicle, and calls its services."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from threading import Event, Lock
from typing import Any, NamedTuple

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_srvs.srv import Trigger

from agile_control.core import names
from agile_control.core.messages import topics
from agile_control.nodes.launching.claims import Address
from agile_control.nodes.threads import in_ros, serving
from agile_control.nodes.transport import best_effort, lossless, ros_class
from agile_control.srv import Follow

# These wait for a service that has not been found yet. The others never act late.
_STOPPING = ("hover", "land", "kill")
_COMMANDS = ("arm", "takeoff", "resume", *_STOPPING)
_PATIENCE = 5.0  # s
_PLANNING_PATIENCE = 300.0  # s, which the vehicle allows itself for loading a trajectory
_ROUND = 0.1  # s
_EVENTS_KEPT = 20
_HEARD = {
    topics.STATUS: best_effort(1),
    topics.EVENTS: lossless(_EVENTS_KEPT),
    topics.BATTERY: best_effort(1),
    topics.DIAGNOSTICS: best_effort(50),
}


class _Call(NamedTuple):
    name: str
    request: Any
    asked: float
    futures: list[Any]


class Remote:
    """A vehicle as its operator sees it, from any thread.

    `follow` flies the first of `trajectories`; an empty name is the one that was given at launch.
    """

    def __init__(self, node: Node, trajectories: Sequence[str]) -> None:
        self.trajectories = deque(trajectories or [""])
        self.events: tuple[Any, ...] = ()
        self.reply = ""
        self.calls: list[_Call] = []  # that await their answers
        self._heard: dict[str, tuple[Any, float]] = {}
        self._estimator, self._lock = node.resolve_topic_name(names.ESTIMATOR), Lock()
        self._clients = {name: node.create_client(Trigger, name) for name in _COMMANDS}
        self._clients["follow"] = node.create_client(Follow, "follow")
        node.create_timer(_ROUND, self._serve)
        for topic, qos in _HEARD.items():
            node.create_subscription(ros_class(topic), topic, partial(self._hear, topic), qos)

    def newest(self, topic: str) -> tuple[Any, float]:
        """A topic's message and its age [s]. That of /diagnostics is the estimator's."""
        message, heard = self._heard.get(topic, (None, -math.inf))
        return message, time.monotonic() - heard

    def command(self, name: str) -> None:
        """Call a service. The outcome appears in `reply`."""
        follow = Follow.Request(trajectory=self.trajectories[0])
        call = _Call(name, follow if name == "follow" else Trigger.Request(), time.monotonic(), [])
        with self._lock:
            self.reply = f"{name}: waiting for the vehicle"
            # A newer command replaces one that has not gone out, but nothing replaces a kill.
            self.calls = [*(old for old in self.calls if old.futures or old.name == "kill"), call]
        self._serve()

    def _hear(self, topic: str, message: Any) -> None:
        if topic == topics.EVENTS:
            self.events = (*self.events, message)[-_EVENTS_KEPT:]
        elif topic != topics.DIAGNOSTICS or self._estimator in [row.name for row in message.status]:
            self._heard[topic] = message, time.monotonic()

    def _serve(self) -> None:
        with self._lock:
            self.calls = [call for call in self.calls if not self._advance(call)]

    def _advance(self, call: _Call) -> bool:
        """Send a call, or look for its answer. True once it is over."""
        client, is_heard = self._clients[call.name], self.newest(topics.STATUS)[1] < _PATIENCE
        patience = _PLANNING_PATIENCE if call.name == "follow" and is_heard else _PATIENCE
        obstacle = ", as the vehicle is out of reach"
        if is_heard and not any(each.service_is_ready() for each in self._clients.values()):
            obstacle = ", as this computer may only watch: add it to ros.admit on the vehicle"
        if answers := [future.result() for future in call.futures if future.done()]:
            verdict = "accepted" if answers[0].success else "REFUSED"
            self.reply = ": ".join(filter(None, [f"{call.name} {verdict}", answers[0].message]))
        elif time.monotonic() - call.asked > patience:
            self.reply = f"{call.name}: NO ANSWER from the vehicle" + obstacle * (not call.futures)
        elif client.service_is_ready():
            # A kill is sent until it is answered. Another could undo a newer command.
            if call.name == "kill" or not call.futures:
                call.futures.append(client.call_async(call.request))
            return False
        elif call.name in _STOPPING or call.futures:
            return False
        else:
            self.reply = f"{call.name}: NOT SENT{obstacle}"
        for future in call.futures:
            if not future.done():
                client.remove_pending_request(future)
        return True


@contextmanager
def connected(address: Address, trajectories: Sequence[str] = ()) -> Iterator[Remote]:
    """A `Remote` that is served on a thread of its own."""
    with in_ros(domain=address.domain), ExitStack() as stack:
        bare = {"enable_rosout": False, "start_parameter_services": False}
        node = Node(f"console_{os.getpid()}", namespace=f"/{address.namespace}", **bare)
        remote, executor = Remote(node, trajectories), SingleThreadedExecutor()
        stack.callback(node.destroy_node)
        stack.callback(executor.shutdown)
        stack.enter_context(serving(executor, node, Event()))
        try:
            yield remote
        finally:  # a kill that is typed just before quitting must still go out
            deadline = time.monotonic() + 2 * _PATIENCE
            while remote.calls and time.monotonic() < deadline:
                time.sleep(_ROUND)
