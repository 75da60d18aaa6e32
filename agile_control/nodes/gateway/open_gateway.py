"""The half of a gateway that sends telemetry. By itself it is all that a stranger can reach."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile

from agile_control.core import names
from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.nodes.gateway.channel import Channel, Health, Topic
from agile_control.nodes.gateway.uplink import Uplink, queued
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.scheduling import yield_to_the_flight
from agile_control.nodes.transport import PATIENCE, Outlet, lossless
from agile_control.nodes.transport.firewall import filter_sockets

_RETRY = 0.001  # s until the link is asked again for room
_ROUND = 1.0  # s
_LISTENING = 3.0  # s for which namesakes are looked for first; DDS announces itself this often
_BARE: dict[str, Any] = {
    "enable_rosout": False,
    "start_parameter_services": False,
    "parameter_overrides": [Parameter("start_type_description_service", value=False)],
}


class OpenGateway:
    """Each node has a stand-in here, with its topics. It has no subscription and no service."""

    name = names.OPEN_GATEWAY
    nodes = ()  # none that has parameters or reports: the relay does that for it

    def __init__(self, options: Options) -> None:
        self._options, self._node = options, Node(names.GATEWAY, **_BARE)
        self._filter()  # before there is anything to call, or to publish to
        self._relay = Channel(options.pipes[names.RELAY], offer=self._offer, messages=self._queue)
        self._stand_ins: dict[str, Node] = {}
        self._topics: dict[str, Topic] = {}
        self._outlets: dict[str, Outlet] = {}
        self._demand: set[str] = set()
        limit = options.config.ros.telemetry_limit * 1e6 / 8 / 2  # half for each gateway
        self._uplink = Uplink(lambda: queued(self._sockets), limit)

    def run(self) -> None:
        """Work until `options.stopping` is set, or the relay has gone."""
        try:
            for _ in range(round(_LISTENING / PATIENCE)):
                self._options.stopping.wait(PATIENCE)
                self._look()
            if self._options.simulated and self._has_namesake():
                raise InputError(
                    f"a vehicle on the network has the namespace {self._node.get_namespace()}, and"
                    " could get this simulation's commands. Use another namespace or ROS_DOMAIN_ID"
                )
            with suppress(EOFError, ConnectionError):
                self._relay.send("health", self._health())
                self._work()
        finally:  # else the others would take it for alive for another 20 s
            for node in (*self._stand_ins.values(), self._node):
                node.destroy_node()
            self._outlets.clear()

    def _work(self) -> None:
        if self.name == names.OPEN_GATEWAY:
            yield_to_the_flight()
            Path("/proc/self/oom_score_adj").write_text("1000")  # the first to go without memory
        is_waiting, next_look, next_round = False, 0.0, 0.0
        while not self._options.stopping.is_set():
            self._relay.receive(_RETRY if is_waiting else PATIENCE)
            now = time.monotonic()
            is_waiting = self._uplink.send(now, self._publish)
            if now > next_look:
                next_look = now + PATIENCE
                self._look()
            if now > next_round:
                next_round = now + _ROUND
                self._filter()
                self._relay.send("health", self._health())

    def _filter(self) -> None:
        admitted = self._options.config.ros.admit
        self._sockets = filter_sockets(admitted, strangers=self.name == names.OPEN_GATEWAY)

    def _offer(self, offered: dict[str, Topic], services: dict[str, tuple[str, str]]) -> None:
        self._topics = offered
        for name in offered.keys() - self._outlets.keys():
            self._advertise(name)
        self._filter()
        if not self._options.session.is_alive(self.name):
            self._options.session.announce(self.name)

    def _queue(self, messages: list[tuple[str, bytes]]) -> None:
        for name, data in messages:
            if (topic := self._topics[name]).urgent:
                self._outlets[name].publish(data)
            elif name in self._demand:
                self._uplink.put(name, data, topic.depth)

    def _publish(self, name: str, data: bytes) -> int:
        if readers := self._outlets[name].readers():
            self._outlets[name].publish(data)
        return readers

    def _stand_in(self, name: str) -> Node:
        if name not in self._stand_ins:
            place = {"namespace": self._node.get_namespace(), "use_global_arguments": False}
            self._stand_ins[name] = Node(name, **place, **_BARE)
        return self._stand_ins[name]

    def _advertise(self, name: str) -> None:
        topic = self._topics[name]
        qos = lossless(topic.depth) if topic.latched else QoSProfile(depth=topic.depth)
        self._outlets[name] = Outlet(self._stand_in(topic.node), name, qos, topic.kind)

    def _look(self) -> None:
        """Tell the relay which topics have a subscriber."""
        demand = {name for name, outlet in self._outlets.items() if outlet.readers()}
        for name in self._demand - demand:
            if self._topics[name].latched and not self._topics[name].urgent:
                # What the publisher has kept would be stale for the next subscriber.
                self._outlets[name].close()
                self._advertise(name)
        if demand != self._demand:
            self._demand = demand
            self._relay.send("demand", demand)

    def _has_namesake(self) -> bool:
        """Whether another vehicle, real or simulated, publishes its status under our name."""
        name, kind = self._node.resolve_topic_name(topics.STATUS), topics.ROS_TYPES[topics.STATUS]
        kinds = [each.topic_type for each in self._node.get_publishers_info_by_topic(name)]
        return kinds.count(kind) > (name in self._outlets)

    def _health(self) -> Health:
        figures = {
            "topics_wanted": len(self._demand),
            "messages_sent": self._uplink.sent,
            "messages_dropped": self._uplink.dropped,
        }
        mocap = self._node.get_publishers_info_by_topic(topics.POSE)
        return Health("", figures, self._has_namesake(), len(mocap))
