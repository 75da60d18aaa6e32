"""The gateway's other half, on shared memory with the nodes that fly."""

from collections import deque
from contextlib import suppress
from threading import Thread
from typing import Any

from rclpy.node import NodeNameNonExistentError
from rclpy.qos import DurabilityPolicy, QoSProfile

from agile_control.core.messages import topics
from agile_control.nodes.base import FlightNode
from agile_control.nodes.gateway import channel
from agile_control.nodes.gateway.channel import (
    Call,
    Demand,
    Health,
    Messages,
    Offer,
    Service,
    Topic,
)
from agile_control.nodes.launching.options import RECORDER, RELAY, SIM, STAGES, VIZ, Options
from agile_control.nodes.transport import PATIENCE, Inbox, Outlet, best_effort, lossless, ros_class

_NODES = (*STAGES, SIM, RECORDER, VIZ)
_PERIOD = 0.005  # s between two visits to the subscriptions
_VISITS_A_SURVEY = 100
_DEPTH = 100
_URGENT = (topics.STATUS, topics.EVENTS)
_LOGS = (topics.EVENTS, topics.JOURNAL, topics.REQUESTS, topics.WARNINGS, "/rosout")
_GONE = "the gateway has ended: no poses or commands come from other computers"


class RelayNode(FlightNode):
    """Tells the gateway what the nodes offer, and passes on what it asks for and what it brings.

    Only poses, commands and service calls come in, so no other computer can reach the signal path.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(RELAY, options)
        self._inward = {name: Outlet(self, name, QoSProfile(depth=10)) for name in topics.COMMANDS}
        self._inward[topics.POSE] = Outlet(self, topics.RELAYED_POSE, best_effort(_DEPTH))
        self._streams, self._urgent, self._logs = (
            set(map(self.resolve_topic_name, names)) for names in (topics.STREAMS, _URGENT, _LOGS)
        )
        self._private = set(map(self.resolve_topic_name, topics.ONBOARD_ONLY))
        self._topics: dict[str, Topic] = {}
        self._offered: dict[str, tuple[Service, Any]] = {}
        self._inboxes: dict[str, Inbox] = {}
        self._responses: deque[Call] = deque()
        self._demand = Demand(frozenset())
        self._health = Health("", {})

    def run(self) -> None:
        stopping, session = self.options.stopping, self.options.session
        if (gateway := channel.accept(self.options)) is None:
            return
        assert session is not None
        self.wait_until(lambda: all(map(session.has_announced, STAGES)))
        listener = Thread(target=self._listen, args=(gateway,), name="listener")
        listener.start()
        try:
            with suppress(OSError):
                self._pass_out(gateway)
            self._health = Health(_GONE, {})
            stopping.wait()
        finally:
            stopping.set()
            listener.join()

    def problem(self) -> str:
        return "" if self.options.stopping.is_set() else self._health.problem

    def figures(self) -> dict[str, Any]:
        return self._health.figures

    def _pass_out(self, gateway: channel.Channel) -> None:
        offered, demand = None, None
        while not self.options.stopping.wait(_PERIOD):
            if self.ticks % _VISITS_A_SURVEY == 0 and (offer := self._survey()) != offered:
                gateway.send(offer)
                offered, demand = offer, None
            if demand is not self._demand:
                self._subscribe(demand := self._demand)
            messages = [
                (name, data)
                for name, inbox in self._inboxes.items()
                for data in iter(inbox.take, None)
            ]
            if messages:
                gateway.send(Messages(messages))
            while self._responses:
                gateway.send(self._responses.popleft())
            self.ticks += 1

    def _listen(self, gateway: channel.Channel) -> None:
        try:
            while not self.options.stopping.is_set():
                match item := gateway.receive(PATIENCE):
                    case Messages():
                        for name, data in item.messages:
                            self._inward[name].publish(data)
                    case Call():
                        self._call(item)
                    case Demand():
                        self._demand = item
                    case Health():
                        self._health = item
        except (EOFError, OSError):
            self._health = Health(_GONE, {})

    def _call(self, call: Call) -> None:
        future = self._offered[call.service][1].call_async(call.content)
        future.add_done_callback(
            lambda done: self._responses.append(call._replace(content=done.result()))
        )

    def _survey(self) -> Offer:
        """A topic stays on offer for good, and a service for as long as it is served."""
        namespace = self.get_namespace()
        for node in _NODES:
            with suppress(NodeNameNonExistentError):
                for name, kinds in self.get_publisher_names_and_types_by_node(node, namespace):
                    if name not in self._topics and name not in self._private:
                        self._add_topic(node, name, kinds[0])
                for name, kinds in self.get_service_names_and_types_by_node(node, namespace):
                    if name not in self._offered:
                        client = self.create_client(ros_class(kinds[0]), name)
                        self._offered[name] = Service(node, kinds[0]), client
        served = {
            name: service
            for name, (service, client) in self._offered.items()
            if client.service_is_ready()
        }
        return Offer(dict(self._topics), served)

    def _add_topic(self, node: str, name: str, kind: str) -> None:
        for publisher in self.get_publishers_info_by_topic(name)[:1]:
            latched = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
            # DDS does not tell how much a publisher keeps.
            is_single = latched and name not in self._streams and name not in self._logs
            depth = 1 if is_single else _DEPTH
            self._topics[name] = Topic(node, kind, latched, depth, name in self._urgent)

    def _subscribe(self, demand: Demand) -> None:
        for name, topic in self._topics.items():
            is_wanted = topic.urgent or name in demand.topics
            if is_wanted and name not in self._inboxes:
                has_history = topic.latched and name not in self._streams
                qos = lossless(_DEPTH) if has_history else best_effort(_DEPTH)
                self._inboxes[name] = Inbox(self, name, qos, topic.kind)
            elif not is_wanted and name in self._inboxes:
                self._inboxes.pop(name).close()
