"""The controller's loop, joined to the commands, the parameters and the other nodes."""

from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64, Float64MultiArray

from agile_control.commander.requests import delay_request
from agile_control.core.messages import topics
from agile_control.nodes.controller.commands import Commands
from agile_control.nodes.controller.live_changes import LiveChanges
from agile_control.nodes.controller.loop import ControllerLoop
from agile_control.nodes.controller.peers import Peers
from agile_control.nodes.controller.streams import CommandStreams
from agile_control.nodes.launching.options import Options
from agile_control.nodes.transport import Inbox, best_effort, lossless
from agile_control.nodes.transport.composed import Exchange

_RECENT = 2.0  # s for which an event stays in /diagnostics


class ControllerNode(ControllerLoop):
    """Whatever reaches it becomes a request to the loop."""

    def __init__(self, options: Options, exchange: Exchange | None = None) -> None:
        super().__init__(options, exchange)
        self._peers = Peers(self)
        self._delay_out = self.create_publisher(Float64, topics.OWN_DELAY, lossless(1))
        self.listener.add(Inbox(self, topics.DELIVERIES, best_effort(1)), self._on_deliveries)
        self._changes = LiveChanges(self)
        self._commands = Commands(self)
        self._streams = CommandStreams(self, self._commands)

    def step_inline(self, data: bytes, patience: float) -> bool:
        return super().step_inline(data, patience) or self._streams.is_due(self.message.time)

    def change(self, settings: dict[str, Any]) -> None:
        self._changes.make(settings)

    def close(self) -> None:
        self.listener.join()
        self._commands.close()
        super().close()

    def problem(self) -> str:
        return self._commands.refusal

    def health(self) -> tuple[bytes, str]:
        status, events = self.status, self.stage.events
        if status.failsafe:
            return DiagnosticStatus.ERROR, f"{status.mode}: {status.failsafe_reason}"
        if warning := "; ".join(filter(None, [status.warning, *self.setup_warnings])):
            return DiagnosticStatus.WARN, f"{status.mode}: {warning}"
        is_recent = events and status.stamp - events[-1].stamp < _RECENT
        return DiagnosticStatus.OK, f"{status.mode}: {events[-1].reason if is_recent else 'ok'}"

    def _follow_up(self) -> None:
        super()._follow_up()
        self._streams.play(self.message.time)

    def _on_deliveries(self, data: bytes) -> None:
        pairs = np.reshape(deserialize_message(data, Float64MultiArray).data, (-1, 2))
        if self._meter.update(pairs):
            self.request(delay_request(self._meter.delay))
            self._delay_out.publish(Float64(data=self._meter.delay))
