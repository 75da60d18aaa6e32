"""The gateways' other half, on shared memory with the nodes that fly."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from typing import Any, cast

from rclpy.node import NodeNameNonExistentError
from rclpy.qos import DurabilityPolicy, QoSProfile

from agile_control.core.messages import topics
from agile_control.nodes.base import FlightNode
from agile_control.nodes.controller.peers import NAMESAKE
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
from agile_control.nodes.launching.options import (
    GATEWAY,
    OPEN_GATEWAY,
    RECORDER,
    RELAY,
    SIM,
    STAGES,
    VIZ,
    Options,
)
from agile_control.nodes.transport import PATIENCE, Inbox, Outlet, best_effort, lossless, ros_class
from agile_control.nodes.transport.mocap import UNADMITTED

_NODES = (*STAGES, SIM, RECORDER, VIZ)
_PERIODS = {GATEWAY: 0.005, OPEN_GATEWAY: 0.05}  # s between two visits to the subscriptions
_SURVEY_PERIOD = 0.5  # s
_DEPTH = 100
_URGENT = (topics.STATUS, topics.EVENTS)
_LOGS = (topics.EVENTS, topics.JOURNAL, topics.REQUESTS, topics.WARNINGS, "/rosout")
_GONE = {
    GATEWAY: "the gateway has ended: no poses or commands come from other computers",
    OPEN_GATEWAY: "the open gateway has ended: only admitted computers can watch",
}


class RelayNode(FlightNode):
    """Tells the gateways what the nodes offer, and passes on what each asks for.

    Only poses, commands and service calls come in, so no other computer can reach the signal path.
    Each gateway has threads of its own here, so that neither waits for the other.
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
        self._offer: Offer | None = None
        self._responses: deque[Call] = deque()
        self._demands = dict.fromkeys(_GONE, Demand(frozenset()))
        # The relay's first report allows arming, so both must have looked for namesakes by then.
        self._gateways = {name: end for name in _GONE if (end := channel.accept(options, name))}
        self._healths = {name: cast(Health, end.receive()) for name, end in self._gateways.items()}

    def run(self) -> None:
        stopping, session = self.options.stopping, self.options.session
        assert session is not None
        self.wait_until(lambda: all(map(session.has_announced, STAGES)))
        threads = [
            Thread(target=self._attend, args=(work, name))
            for name in self._gateways
            for work in (self._pass_in, self._pass_out)
        ]
        for thread in threads:
            thread.start()
        try:
            while not stopping.is_set():
                if (offer := self._survey()) != self._offer:
                    self._offer = offer
                stopping.wait(_SURVEY_PERIOD)
        finally:
            stopping.set()
            for thread in threads:
                thread.join()

    def problem(self) -> str:
        if self.options.stopping.is_set():
            return ""
        admitted, strangers = self._healths[GATEWAY], self._healths[OPEN_GATEWAY]
        problems = [admitted.problem, strangers.problem]
        if admitted.has_namesake or strangers.has_namesake:
            problems.append(NAMESAKE)
        has_mocap = admitted.mocap_publishers or self.get_publishers_info_by_topic(topics.POSE)
        if strangers.mocap_publishers and not (
            has_mocap or admitted.problem or self.options.simulated
        ):
            problems.append(f"no poses from {self.resolve_topic_name(topics.POSE)}: {UNADMITTED}")
        return "; ".join(filter(None, problems))

    def figures(self) -> dict[str, Any]:
        return self._healths[GATEWAY].figures if GATEWAY in self._healths else {}

    def _attend(self, work: Callable[[str], None], gateway: str) -> None:
        try:
            work(gateway)
        except (EOFError, OSError):
            self._healths[gateway] = Health(_GONE[gateway], {})

    def _pass_out(self, name: str) -> None:
        gateway, offered, demand = self._gateways[name], None, None
        inboxes: dict[str, Inbox] = {}
        while not self.options.stopping.wait(_PERIODS[name]):
            if offered is not self._offer:
                gateway.send(offered := self._offer)
                demand = None
            if offered and demand is not self._demands[name]:
                self._subscribe(inboxes, offered, demand := self._demands[name])
            messages = [
                (topic, data) for topic, inbox in inboxes.items() for data in iter(inbox.take, None)
            ]
            if messages:
                gateway.send(Messages(messages))
            if name == GATEWAY:
                while self._responses:
                    gateway.send(self._responses.popleft())
                self.ticks += 1

    def _pass_in(self, name: str) -> None:
        while not self.options.stopping.is_set():
            match item := self._gateways[name].receive(PATIENCE):
                case Messages() if name == GATEWAY:
                    for topic, data in item.messages:
                        self._inward[topic].publish(data)
                case Call() if name == GATEWAY:
                    self._call(item)
                case Demand():
                    self._demands[name] = item
                case Health():
                    self._healths[name] = item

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

    def _subscribe(self, inboxes: dict[str, Inbox], offer: Offer, demand: Demand) -> None:
        for name, topic in offer.topics.items():
            is_wanted = topic.urgent or name in demand.topics
            if is_wanted and name not in inboxes:
                has_history = topic.latched and name not in self._streams
                qos = lossless(_DEPTH) if has_history else best_effort(_DEPTH)
                inboxes[name] = Inbox(self, name, qos, topic.kind)
            elif not is_wanted and name in inboxes:
                inboxes.pop(name).close()
