"""The console's end of ROS: it listens to one vehicle, and calls its services."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Event, Thread
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import BatteryState
from std_srvs.srv import Trigger

from agile_control.core.messages import topics
from agile_control.nodes.launching.options import ESTIMATOR
from agile_control.nodes.launching.shell import Address
from agile_control.nodes.transport import best_effort, lossless, message_class
from agile_control.srv import Follow

# These wait for a service that has not been found yet. The others never act late.
_STOPPING = ("hover", "land", "kill")
_COMMANDS = ("arm", "takeoff", "resume", *_STOPPING)
_PATIENCE = 5.0  # s
_PLANNING_PATIENCE = 300.0  # s, which the vehicle allows itself for loading a trajectory
_ROUND = 0.1  # s
_EVENTS_KEPT = 20


@dataclass(frozen=True)
class Reading:
    """The newest value of something, and when it came by the steady clock."""

    value: Any = None
    heard: float = -math.inf


@dataclass
class _Call:
    name: str
    request: Any
    asked: float = field(default_factory=time.monotonic)
    futures: list[Any] = field(default_factory=list)


class Remote:
    """A vehicle as its operator sees it. `command` and the attributes are for any thread.

    `follow` flies the first of `trajectories`; an empty name is the one that was given at launch.
    """

    def __init__(self, node: Node, trajectories: Sequence[str]) -> None:
        self.trajectories = deque(trajectories or [""])
        self.status = self.voltage = self.mocap = Reading()
        self.events: tuple[Any, ...] = ()
        self.reply = ""
        self._estimator = f"{node.get_namespace().rstrip('/')}/{ESTIMATOR}"
        self._clients = {name: node.create_client(Trigger, name) for name in _COMMANDS}
        self._clients["follow"] = node.create_client(Follow, "follow")
        self._asked: deque[_Call] = deque()
        self._open: list[_Call] = []
        self._wake = node.create_guard_condition(self._serve)
        node.create_timer(_ROUND, self._serve)
        listen = node.create_subscription
        listen(message_class(topics.STATUS), topics.STATUS, self._on_status, best_effort(1))
        listen(message_class(topics.EVENTS), topics.EVENTS, self._on_event, lossless(_EVENTS_KEPT))
        listen(BatteryState, topics.BATTERY, self._on_battery, best_effort(1))
        listen(DiagnosticArray, topics.DIAGNOSTICS, self._on_diagnostics, best_effort(50))

    def command(self, name: str) -> None:
        """Call a service. The outcome appears in `reply`."""
        self.reply = f"{name}: waiting for the vehicle"
        follow = Follow.Request(trajectory=self.trajectories[0])
        self._asked.append(_Call(name, follow if name == "follow" else Trigger.Request()))
        self._wake.trigger()

    def is_busy(self) -> bool:
        """Whether a command still awaits its answer."""
        return bool(self._asked or self._open)

    def _serve(self) -> None:
        while self._asked:
            # A newer command replaces one that has not gone out, but nothing replaces a kill.
            kept = [call for call in self._open if call.futures or call.name == "kill"]
            self._open = [*kept, self._asked[0]]
            self._asked.popleft()
        self._open = [call for call in self._open if not self._advance(call)]

    def _advance(self, call: _Call) -> bool:
        """Send a call, or look for its answer. True once it is over."""
        client = self._clients[call.name]
        is_planning = call.name == "follow" and time.monotonic() - self.status.heard < _PATIENCE
        if answers := [future.result() for future in call.futures if future.done()]:
            verdict = "accepted" if answers[0].success else "REFUSED"
            self.reply = ": ".join(filter(None, [f"{call.name} {verdict}", answers[0].message]))
        elif time.monotonic() - call.asked > (_PLANNING_PATIENCE if is_planning else _PATIENCE):
            self.reply = f"{call.name}: NO ANSWER from the vehicle"
            if not call.futures:
                self.reply += f", as {self._obstacle()}"
        elif client.service_is_ready():
            # A kill is sent until it is answered. Another could undo a newer command.
            if call.name == "kill" or not call.futures:
                call.futures.append(client.call_async(call.request))
            return False
        elif call.name in _STOPPING or call.futures:
            return False
        else:
            self.reply = f"{call.name}: NOT SENT, as {self._obstacle()}"
        for future in call.futures:
            if not future.done():
                client.remove_pending_request(future)
        return True

    def _obstacle(self) -> str:
        is_heard = time.monotonic() - self.status.heard < _PATIENCE
        if is_heard and not any(each.service_is_ready() for each in self._clients.values()):
            return "this computer may only watch: add it to ros.admit on the vehicle"
        return "the vehicle is out of reach"

    def _on_status(self, status: Any) -> None:
        self.status = Reading(status, time.monotonic())

    def _on_event(self, event: Any) -> None:
        self.events = (*self.events, event)[-_EVENTS_KEPT:]

    def _on_battery(self, battery: BatteryState) -> None:
        self.voltage = Reading(battery.voltage, time.monotonic())

    def _on_diagnostics(self, array: DiagnosticArray) -> None:
        for row in array.status:
            if row.name == self._estimator:
                self.mocap = Reading(
                    {pair.key: pair.value for pair in row.values}, time.monotonic()
                )


@contextmanager
def connected(address: Address, trajectories: Sequence[str] = ()) -> Iterator[Remote]:
    """A `Remote` that is served on a thread of its own."""
    rclpy.init(args=[], domain_id=address.domain, signal_handler_options=SignalHandlerOptions.NO)
    node = Node(
        f"console_{os.getpid()}",
        namespace=f"/{address.namespace}",
        enable_rosout=False,
        start_parameter_services=False,
    )
    remote, executor, closing = Remote(node, trajectories), SingleThreadedExecutor(), Event()
    executor.add_node(node)

    def spin() -> None:
        # A kill that is typed just before quitting must still go out.
        while not closing.is_set() or remote.is_busy():
            executor.spin_once(timeout_sec=_ROUND)

    thread = Thread(target=spin, daemon=True)
    thread.start()
    try:
        yield remote
    finally:
        closing.set()
        thread.join(2 * _PATIENCE)
        executor.shutdown()
        node.destroy_node()
        rclpy.try_shutdown()
