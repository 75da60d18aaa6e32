"""The one process with a network transport. It stands in there for the nodes that fly."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from threading import Thread
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile
from rclpy.task import Future

from agile_control.core.messages import topics
from agile_control.errors import SetupError
from agile_control.nodes.base import frames_of, spin
from agile_control.nodes.gateway import channel
from agile_control.nodes.gateway.channel import Call, Demand, Health, Messages, Offer, Topic
from agile_control.nodes.gateway.uplink import SendQueue, Uplink
from agile_control.nodes.launching.options import GATEWAY, RELAY, Options
from agile_control.nodes.transport import PATIENCE, Inboxes, Outlet, lossless, ros_class
from agile_control.nodes.transport.commands import command_inboxes
from agile_control.nodes.transport.mocap import MocapInput

_RETRY = 0.001  # s until the link is asked again for room
_ROUND = 1.0  # s
_DISCOVERY = 20.0  # s
_BARE: dict[str, Any] = {
    "enable_rosout": False,
    "start_parameter_services": False,
    "parameter_overrides": [Parameter("start_type_description_service", value=False)],
}


class Gateway:
    """Each node has a namesake here, with its topics and services.

    One thread brings poses and commands in, one serves the services, and `run` sends telemetry.
    """

    nodes = ()  # none that has parameters or reports: the relay does that for it

    def __init__(self, options: Options) -> None:
        self._options = options
        self._node = Node(GATEWAY, **_BARE)
        self._executor = SingleThreadedExecutor()
        self._namesakes: dict[str, Node] = {}
        self._topics: dict[str, Topic] = {}
        self._outlets: dict[str, Outlet] = {}
        self._services: dict[str, tuple[Node, Any]] = {}
        self._calls: dict[int, Future] = {}
        self._responses: list[tuple[float, Call]] = []
        self._numbers = count()
        self._demand = Demand(frozenset())
        self._send_queue = SendQueue()
        self._uplink = Uplink(self._send_queue.size, options.config.ros.telemetry_limit * 1e6 / 8)
        self._inward_problem, self._poses = "", 0

    def run(self) -> None:
        """Work until `options.stopping` is set, or the relay has gone."""
        options = self._options
        if (relay := channel.connect(options)) is None:
            return
        self._relay = relay
        work: list[Callable[[], None]] = [
            self._bring_in,
            partial(spin, self._executor, self._node, options.stopping),
        ]
        threads = [Thread(target=each) for each in work]
        for thread in threads:
            thread.start()
        try:
            with suppress(EOFError, OSError):
                self._send_out()
        finally:
            options.stopping.set()
            self._executor.wake()
            for thread in threads:
                thread.join()

    def _bring_in(self) -> None:
        node, config, stopping = self._node, self._options.config, self._options.stopping
        while not self._services:  # a command that came before the nodes were up would be lost
            if stopping.wait(PATIENCE):
                return
        commands = command_inboxes(node)
        inboxes, next_look = Inboxes(node, len(commands) + 1), 0.0
        # A simulator's poses go out, and must not come back.
        mocap = None
        if not self._options.simulated:
            mocap = MocapInput(node, config.ros.mocap_body, frames_of(node, config).body)
        try:
            while not stopping.is_set():
                if mocap and time.monotonic() > next_look:
                    mocap.look()
                    self._inward_problem, next_look = mocap.problem(), time.monotonic() + PATIENCE
                inboxes.wait([*commands.values(), mocap.inbox if mocap else None])
                messages = [(topics.POSE, data) for data in iter(mocap.take, None)] if mocap else []
                self._poses += len(messages)
                for name, inbox in commands.items():
                    if data := inbox.newest():
                        messages.append((name, data))
                if messages:
                    self._relay.send(Messages(messages))
        except OSError:
            return  # the relay has gone, as `run` will find
        except Exception:  # the services still work, and `kill` is among them
            self._inward_problem = "the gateway brings no poses or commands in: see its log"
            raise

    def _send_out(self) -> None:
        is_waiting, next_look, next_round = False, 0.0, 0.0
        while not self._options.stopping.is_set():
            match item := self._relay.receive(_RETRY if is_waiting else PATIENCE):
                case Messages():
                    self._queue(item)
                case Call():
                    self._responses.append((time.monotonic() + _DISCOVERY, item))
                case Offer():
                    self._mirror(item)
            now = time.monotonic()
            if self._responses:
                self._respond(now)
            is_waiting = self._uplink.send(now, self._publish)
            if now > next_look:
                next_look = now + PATIENCE
                self._follow_demand()
            if now > next_round:
                next_round = now + _ROUND
                self._send_queue.find_sockets()
                self._report()

    def _queue(self, arrived: Messages) -> None:
        for name, data in arrived.messages:
            if (topic := self._topics[name]).urgent:
                self._outlets[name].publish(data)
            elif name in self._demand.topics:
                self._uplink.put(name, data, topic.depth)

    def _publish(self, name: str, data: bytes) -> int:
        outlet = self._outlets[name]
        if readers := outlet.readers():
            outlet.publish(data)
        return readers

    def _mirror(self, offer: Offer) -> None:
        for name in self._services.keys() - offer.services.keys():
            node, service = self._services.pop(name)
            node.destroy_service(service)
        # A newcomer learns of them in the order in which they were made, and `kill` cannot wait.
        for name in sorted(offer.services, key=lambda n: (not n.endswith("/kill"), n.count("/"))):
            if name not in self._services:
                node = self._namesake(offer.services[name].node)
                self._services[name] = (
                    node,
                    node.create_service(
                        ros_class(offer.services[name].kind),
                        name,
                        partial(self._call, name),
                        callback_group=ReentrantCallbackGroup(),
                    ),
                )
        self._topics = offer.topics
        for name in self._topics.keys() - self._outlets.keys():
            self._advertise(name)
        session = self._options.session
        if session is not None and not session.is_alive(GATEWAY):
            session.announce(GATEWAY)

    def _namesake(self, name: str) -> Node:
        if name not in self._namesakes:
            namespace = self._node.get_namespace()
            node = Node(name, namespace=namespace, use_global_arguments=False, **_BARE)
            self._namesakes[name] = node
            self._executor.add_node(node)
        return self._namesakes[name]

    def _advertise(self, name: str) -> None:
        topic = self._topics[name]
        qos = lossless(topic.depth) if topic.latched else QoSProfile(depth=topic.depth)
        self._outlets[name] = Outlet(self._namesake(topic.node), name, qos, topic.kind)

    async def _call(self, service: str, request: Any, _: Any) -> Any:
        number = next(self._numbers)
        future = self._calls[number] = Future(executor=self._executor)
        self._relay.send(Call(number, service, request))
        return await future

    def _respond(self, now: float) -> None:
        """On a bad link a request may overtake news of its client, and ROS would drop the reply."""
        for entry in list(self._responses):
            deadline, response = entry
            if now > deadline or self._node.count_clients(response.service):
                self._responses.remove(entry)
                self._calls.pop(response.number).set_result(response.content)
                self._executor.wake()

    def _follow_demand(self) -> None:
        demand = Demand(frozenset(name for name, each in self._outlets.items() if each.readers()))
        for name in self._demand.topics - demand.topics:
            if self._topics[name].latched and not self._topics[name].urgent:
                # What the publisher has kept would be stale for the next subscriber.
                self._outlets[name].close()
                self._advertise(name)
        if demand != self._demand:
            self._demand = demand
            self._relay.send(demand)

    def _report(self) -> None:
        nodes, namespace = self._node.get_node_names_and_namespaces(), self._node.get_namespace()
        if (RELAY, namespace) in nodes:
            raise SetupError(
                "your DDS profile lets the gateway see the nodes on shared memory, so messages"
                " would go round in a circle. Give it a UDP or TCP transport for discovery"
            )
        problems = [self._inward_problem]
        if nodes.count((GATEWAY, namespace)) > 1:
            problems.append(
                f"another vehicle on the network has the namespace {namespace}, and gets the same"
                " commands: change the namespace or ROS_DOMAIN_ID"
            )
        figures = {
            "topics_wanted": len(self._demand.topics),
            "messages_sent": self._uplink.sent,
            "messages_dropped": self._uplink.dropped,
            "poses": self._poses,
        }
        self._relay.send(Health("; ".join(filter(None, problems)), figures))
