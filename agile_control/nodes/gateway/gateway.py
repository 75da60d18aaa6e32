"""The gateway that admitted computers reach: poses, commands and service calls come in here."""

import time
from collections.abc import Callable
from functools import partial
from itertools import count
from threading import Thread
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.task import Future

from agile_control.core.messages import topics
from agile_control.errors import SetupError
from agile_control.nodes.base import frames_of, spin
from agile_control.nodes.controller.loader import REMOTE
from agile_control.nodes.gateway.channel import Call, Health, Messages, Offer
from agile_control.nodes.gateway.open_gateway import OpenGateway
from agile_control.nodes.launching.options import GATEWAY, RELAY, SIM, Options
from agile_control.nodes.transport import PATIENCE, Inbox, Inboxes, best_effort, ros_class
from agile_control.nodes.transport.commands import command_inboxes
from agile_control.nodes.transport.mocap import MocapInput

_DISCOVERY = 20.0  # s
_QUESTIONS = ("get_", "list_", "describe_")  # the services that change nothing
_DEAF = (
    "the real vehicle takes no command from the network, not even kill, while a simulation of its"
    " name runs on an admitted computer"
)


class Gateway(OpenGateway):
    """One thread brings poses and commands in, one serves the services, and one sends telemetry."""

    name = GATEWAY

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._executor = SingleThreadedExecutor()
        self._services: dict[str, tuple[Node, Any]] = {}
        self._calls: dict[int, Future] = {}
        self._responses: list[tuple[float, Call]] = []
        self._numbers = count()
        self._inward_problem, self._poses = "", 0
        self._truth: Inbox | None = None
        self._is_deaf = False

    def _work(self) -> None:
        stopping = self._options.stopping
        work: list[Callable[[], None]] = [
            self._bring_in,
            partial(spin, self._executor, self._node, stopping),
        ]
        threads = [Thread(target=each) for each in work]
        for thread in threads:
            thread.start()
        try:
            self._send_out()
        finally:
            stopping.set()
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
                    if (data := inbox.newest()) and not self._is_deaf:
                        messages.append((name, data))
                if messages:
                    self._relay.send(Messages(messages))
        except OSError:
            return  # the relay has gone, as `run` will find
        except Exception:  # the services still work, and `kill` is among them
            self._inward_problem = "the gateway brings no poses or commands in: see its log"
            raise

    def _look(self) -> None:
        """Look for a simulation of our name as well: its commands would reach us too.

        It counts once a message of its own has passed the filter. Its name alone could be a
        stranger's, passed on by a discovery server, and no stranger may disable `kill`.
        """
        super()._look()
        publishers = self._node.get_publishers_info_by_topic(topics.TRUTH)
        if self._options.simulated or all(each.node_name != SIM for each in publishers):
            self._is_deaf = False
        elif not self._is_deaf:
            self._truth = self._truth or Inbox(self._node, topics.TRUTH, best_effort(1))
            if self._truth.take():
                self._truth.close()
                self._truth, self._is_deaf = None, True

    def _take(self, item: object) -> None:
        match item:
            case Call():
                self._responses.append((time.monotonic() + _DISCOVERY, item))
            case Offer():
                self._serve(item)
        super()._take(item)
        self._respond()

    def _serve(self, offer: Offer) -> None:
        for name in self._services.keys() - offer.services.keys():
            node, service = self._services.pop(name)
            node.destroy_service(service)
        # A newcomer learns of them in the order in which they were made, and `kill` cannot wait.
        for name in sorted(offer.services, key=lambda n: (not n.endswith("/kill"), n.count("/"))):
            if name not in self._services:
                node = self._stand_in(offer.services[name].node)
                self._executor.add_node(node)
                kind, group = ros_class(offer.services[name].kind), ReentrantCallbackGroup()
                call = partial(self._call, name)
                self._services[name] = (
                    node,
                    node.create_service(kind, name, call, callback_group=group),
                )

    async def _call(self, service: str, request: Any, response: Any) -> Any:
        if self._is_deaf and not service.rpartition("/")[2].startswith(_QUESTIONS):
            return _refusal(request, response)
        if getattr(goal := getattr(request, "goal", request), "trajectory", "").strip():
            goal.trajectory = REMOTE + goal.trajectory.strip()
        number = next(self._numbers)
        future = self._calls[number] = Future(executor=self._executor)
        self._relay.send(Call(number, service, request))
        return await future

    def _respond(self) -> None:
        """On a bad link a request may overtake news of its client, and ROS would drop the reply."""
        for entry in list(self._responses):
            deadline, response = entry
            if time.monotonic() > deadline or self._node.count_clients(response.service):
                self._responses.remove(entry)
                self._calls.pop(response.number).set_result(response.content)
                self._executor.wake()

    def _health(self) -> Health:
        if (RELAY, self._node.get_namespace()) in self._node.get_node_names_and_namespaces():
            raise SetupError(
                "your DDS profile lets the gateway see the nodes on shared memory, so messages"
                " would go round in a circle. Give it a UDP transport for discovery"
            )
        health = super()._health()
        health.figures["poses"] = self._poses
        return health._replace(problem=_DEAF if self._is_deaf else self._inward_problem)


def _refusal(request: Any, response: Any) -> Any:
    """An action's blank response is a refusal as it stands, and has no room for the reason."""
    result = SetParametersResult(successful=False, reason=_DEAF)
    if hasattr(response, "message"):
        response.message = _DEAF
    elif hasattr(response, "results"):
        response.results = [result] * len(request.parameters)
    elif hasattr(response, "result"):
        response.result = result
    return response
