"""The gateway that admitted computers reach: poses, commands and service calls come in here."""

import time
from functools import partial
from itertools import count
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.task import Future

from agile_control.core import names
from agile_control.core.messages import topics
from agile_control.errors import SetupError
from agile_control.nodes.base import frames_of
from agile_control.nodes.gateway.channel import Health, Topic
from agile_control.nodes.gateway.open_gateway import OpenGateway
from agile_control.nodes.launching.options import Options
from agile_control.nodes.threads import alongside, serving
from agile_control.nodes.transport import PATIENCE, Inbox, Inboxes, best_effort, ros_class
from agile_control.nodes.transport.commands import REMOTE, command_inboxes
from agile_control.nodes.transport.mocap import MocapInput

_DISCOVERY = 20.0  # s
_QUESTIONS = ("get_", "list_", "describe_")  # the services that change nothing
_DEAF = (
    "the real vehicle takes no command from the network, not even kill, while a simulation of its"
    " name runs on an admitted computer"
)


class Gateway(OpenGateway):
    """One thread brings poses and commands in, one serves the services, and one sends telemetry."""

    name = names.GATEWAY

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._relay.handlers["response"] = self._on_response
        self._executor = SingleThreadedExecutor()
        self._services: dict[str, tuple[Any, Any]] = {}  # each with its node
        self._calls: dict[int, Future] = {}
        self._responses: dict[int, tuple[str, Any, float]] = {}  # service, response, deadline
        self._numbers = count()
        self._inward_problem, self._poses = "", 0
        self._truth: Inbox | None = None
        self._is_deaf = False

    def _work(self) -> None:
        stopping = self._options.stopping
        with alongside(stopping, self._bring_in), serving(self._executor, self._node, stopping):
            super()._work()

    def _bring_in(self) -> None:
        node, config, stopping = self._node, self._options.config, self._options.stopping
        while not self._services:  # a command that came before the nodes were up would be lost
            if stopping.wait(PATIENCE):
                return
        commands = command_inboxes(node)
        inboxes, next_look = Inboxes(node, len(commands) + 1), 0.0
        mocap = MocapInput(node, config.ros.mocap_body, frames_of(node, config).body)
        try:
            while not stopping.is_set():
                if not self._options.simulated and time.monotonic() > next_look:
                    mocap.look()
                    self._inward_problem, next_look = mocap.problem(), time.monotonic() + PATIENCE
                inboxes.wait([*commands.values(), mocap.inbox])
                messages = [(topics.POSE, data) for data in iter(mocap.take, None)]
                self._poses += len(messages)
                for name, inbox in commands.items():
                    if (data := inbox.newest()) and not self._is_deaf:
                        messages.append((name, data))
                if messages:
                    self._relay.send("messages", messages)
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
        self._respond()
        publishers = self._node.get_publishers_info_by_topic(topics.TRUTH)
        if self._options.simulated or all(each.node_name != names.SIM for each in publishers):
            self._is_deaf = False
        elif not self._is_deaf:
            self._truth = self._truth or Inbox(self._node, topics.TRUTH, best_effort(1))
            if self._truth.take():
                self._truth.close()
                self._truth, self._is_deaf = None, True

    def _offer(self, offered: dict[str, Topic], services: dict[str, tuple[str, str]]) -> None:
        for name in self._services.keys() - services.keys():
            node, service = self._services.pop(name)
            node.destroy_service(service)
        # A newcomer learns of them in the order in which they were made, and `kill` cannot wait.
        new = services.keys() - self._services.keys()
        for name in sorted(new, key=lambda name: (not name.endswith("/kill"), name.count("/"))):
            owner, kind = services[name]
            self._executor.add_node(node := self._stand_in(owner))
            call, group = partial(self._call, name), ReentrantCallbackGroup()
            service = node.create_service(ros_class(kind), name, call, callback_group=group)
            self._services[name] = node, service
        super()._offer(offered, services)

    async def _call(self, service: str, request: Any, response: Any) -> Any:
        if self._is_deaf and not service.rpartition("/")[2].startswith(_QUESTIONS):
            return _refusal(request, response)
        if getattr(goal := getattr(request, "goal", request), "trajectory", "").strip():
            goal.trajectory = REMOTE + goal.trajectory.strip()
        number = next(self._numbers)
        future = self._calls[number] = Future(executor=self._executor)
        self._relay.send("call", number, service, request)
        return await future

    def _on_response(self, number: int, service: str, response: Any) -> None:
        self._responses[number] = service, response, time.monotonic() + _DISCOVERY
        self._respond()

    def _respond(self) -> None:
        """On a bad link a request may overtake news of its client, and ROS would drop the reply."""
        for number, (service, response, deadline) in list(self._responses.items()):
            if time.monotonic() > deadline or self._node.count_clients(service):
                del self._responses[number]
                self._calls.pop(number).set_result(response)
                self._executor.wake()

    def _health(self) -> Health:
        if (names.RELAY, self._node.get_namespace()) in self._node.get_node_names_and_namespaces():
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
