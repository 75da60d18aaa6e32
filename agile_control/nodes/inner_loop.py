"""The node around the inner loop. It also serves `kill`, which must outlive the controller."""

import math
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from std_msgs.msg import Empty, Float64
from std_srvs.srv import Trigger

from agile_control.commander.requests import variants
from agile_control.config import Config
from agile_control.core.messages import Status, topics
from agile_control.nodes.launching.options import Options
from agile_control.nodes.stage import StageNode
from agile_control.nodes.timing import Durations
from agile_control.nodes.transport import lossless
from agile_control.nodes.transport.status import StatusOutlet
from agile_control.stages import INNER


class InnerLoopNode(StageNode):
    """Answers each board sample at once, with the newest thrust command."""

    wiring = INNER

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if not options.simulated:
            # Built now: during a change in flight, the loop and `kill` would wait for it.
            for variant in variants(self.config):
                self.build(variant)
        self._status_out = StatusOutlet(self, self.stage.events)
        self._status: Status | None = None
        self._command_age = Durations(math.inf)
        self._killed_out = self.create_publisher(Empty, topics.KILLED, lossless(1))
        self.create_service(Trigger, "kill", self._on_kill)
        self.create_subscription(Float64, topics.OWN_DELAY, self._on_delay, lossless(1))

    def publish(self, answer: bytes) -> None:
        command = self.output
        if self._status_out.is_due(command.stamp):
            self._publish_status()  # first, so that a simulator has it by the end of the tick
        super().publish(answer)
        if command.armed:
            self._command_age.add(command.stamp - command.command_stamp)

    def reconfigure(self, config: Config) -> None:
        if self.options.simulated:
            self.build(config)  # it may have to be compiled, and the loop must not wait
        super().reconfigure(config)

    def health(self) -> tuple[bytes, str]:
        if (status := self._status) is None:
            return super().health()
        return DiagnosticStatus.ERROR, f"{status.mode}: {status.failsafe_reason or status.reason}"

    def figures(self) -> dict[str, Any]:
        return self._command_age.summary("command_age")

    def _publish_status(self) -> None:
        with self.lock:
            self._status = self.stage.status()
            self._status_out.publish(self._status)

    def _on_delay(self, message: Float64) -> None:
        self.call("delay", own_delay=message.data)

    def _on_kill(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.call("kill")
        self._publish_status()
        self._killed_out.publish(Empty())
        response.success, response.message = True, "the motors stay cut until a restart"
        return response
