"""The gateways' other half, on shared memory with the nodes that fly."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from rclpy.node import NodeNameNonExistentError
from rclpy.qos import DurabilityPolicy, QoSProfile

from agile_control.core.messages import topics
from agile_control.core.names import GATEWAY, GATEWAYS, OPEN_GATEWAY, RELAY, STAGES, VEHICLE
from agile_control.nodes.base import FlightNode
from agile_control.nodes.gateway.channel import NAMESAKE, Channel, Health, Topic
from agile_control.nodes.launching.options import Options
from agile_control.nodes.threads import alongside
from agile_control.nodes.transport import PATIENCE, Inbox, Outlet, best_effort, lossless, ros_class
from agile_control.nodes.transport.mocap import UNADMITTED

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
        self._streams, self._urgent, self._logs, self._private = (
            set(map(self.resolve_topic_name, names))
            for names in (topics.STREAMS, _URGENT, _LOGS, topics.ONBOARD_ONLY)
        )
        self._topics: dict[str, Topic] = {}
        self._offered: dict[str, tuple[tuple[str, str], Any]] = {}  # node and type; the client
        self._offer: Any = None
        self._responses: deque[tuple[int, str, Any]] = deque()
        self._demands: dict[str, set[str]] = {name: set() for name in GATEWAYS}
        self._healths: dict[str, Health] = {}
        self._gateways: dict[str, Channel] = {}
        for name in GATEWAYS:
            health, demand = (partial(d.__setitem__, name) for d in (self._healths, self._demands))
            self._gateways[name] = Channel(options.pipes[name], health=health, demand=demand)
            # The relay's first report allows arming, so both must have looked for namesakes.
            self._attend(lambda name: self._gateways[name].receive(), name)
        self._gateways[GATEWAY].handlers |= {"messages": self._publish, "call": self._call}

    def run(self) -> None:
        stopping, ways = self.options.stopping, (self._pass_in, self._pass_out)
        self.wait_until(lambda: self.options.session.has_announced(*STAGES))
        with alongside(stopping, *(partial(self._attend, w, n) for w in ways for n in GATEWAYS)):
            while not stopping.is_set():
                if (offer := self._survey()) != self._offer:
                    self._offer = offer
                stopping.wait(_SURVEY_PERIOD)

    def problem(self) -> str:
        if self.options.stopping.is_set():
            return ""
        admitted, strangers = self._healths[GATEWAY], self._healths[OPEN_GATEWAY]
        problems = [admitted.problem, strangers.problem]
        if admitted.has_namesake or strangers.has_namesake:
            problems.append(NAMESAKE)
        has_mocap = admitted.mocap_publishers or self.get_publishers_info_by_topic(topics.POSE)
        is_explained = has_mocap or admitted.problem or self.options.simulated
        if strangers.mocap_publishers and not is_explained:
            problems.append(f"no poses from {self.resolve_topic_name(topics.POSE)}: {UNADMITTED}")
        return "; ".join(filter(None, problems))

    def figures(self) -> dict[str, Any]:
        return self._healths[GATEWAY].figures

    def _attend(self, work: Callable[[str], None], gateway: str) -> None:
        try:
            work(gateway)
        except (EOFError, OSError):
            self._healths[gateway] = Health(_GONE[gateway], {})

    def _pass_in(self, name: str) -> None:
        while not self.options.stopping.is_set():
            self._gateways[name].receive(PATIENCE)

    def _publish(self, messages: list[tuple[str, bytes]]) -> None:
        for topic, data in messages:
            self._inward[topic].publish(data)

    def _call(self, number: int, service: str, request: Any) -> None:
        future = self._offered[service][1].call_async(request)
        future.add_done_callback(lambda it: self._responses.append((number, service, it.result())))

    def _pass_out(self, name: str) -> None:
        gateway, offered, demand = self._gateways[name], None, None
        inboxes: dict[str, Inbox] = {}
        while not self.options.stopping.wait(_PERIODS[name]):
            if offered is not self._offer:
                offered, demand = self._offer, None
                gateway.send("offer", *offered)
            if offered and demand is not self._demands[name]:
                self._subscribe(inboxes, offered[0], demand := self._demands[name])
            if messages := [(t, data) for t in inboxes for data in iter(inboxes[t].take, None)]:
                gateway.send("messages", messages)
            if name == GATEWAY:
                while self._responses:
                    gateway.send("response", *self._responses.popleft())
                self.ticks += 1

    def _subscribe(
        self, inboxes: dict[str, Inbox], offer: dict[str, Topic], demand: set[str]
    ) -> None:
        for name, topic in offer.items():
            is_wanted = topic.urgent or name in demand
            if is_wanted and name not in inboxes:
                qos = lossless if topic.latched and name not in self._streams else best_effort
                inboxes[name] = Inbox(self, name, qos(_DEPTH), topic.kind)
            elif not is_wanted and name in inboxes:
                inboxes.pop(name).close()

    def _survey(self) -> tuple[dict[str, Topic], dict[str, tuple[str, str]]]:
        """A topic stays on offer for good, and a service for as long as it is served."""
        namespace = self.get_namespace()
        for node in VEHICLE:
            with suppress(NodeNameNonExistentError):
                for name, (kind, *_) in self.get_publisher_names_and_types_by_node(node, namespace):
                    if name not in self._topics and name not in self._private:
                        self._add_topic(node, name, kind)
                for name, (kind, *_) in self.get_service_names_and_types_by_node(node, namespace):
                    if name not in self._offered:
                        client = self.create_client(ros_class(kind), name)
                        self._offered[name] = (node, kind), client
        offered = self._offered.items()
        served = {name: what for name, (what, client) in offered if client.service_is_ready()}
        return dict(self._topics), served

    def _add_topic(self, node: str, name: str, kind: str) -> None:
        for publisher in self.get_publishers_info_by_topic(name)[:1]:
            latched = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
            # DDS does not tell how much a publisher keeps.
            depth = 1 if latched and name not in self._streams | self._logs else _DEPTH
            self._topics[name] = Topic(node, kind, latched, depth, name in self._urgent)
