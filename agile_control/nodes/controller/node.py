"""The controller among the other nodes: their warnings, the backup, and the live parameters."""

import json
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import deserialize_message
from std_msgs.msg import Empty, Float64, Float64MultiArray, String

from agile_control.commander.requests import configure_request, delay_request
from agile_control.control import loading
from agile_control.control.outer import OuterLoop
from agile_control.core import names
from agile_control.core.messages import Note, Request, Status, cdr, topics
from agile_control.errors import InputError
from agile_control.nodes.controller.commands import Commands
from agile_control.nodes.controller.loop import BACKUP_IS_FLYING, ControllerLoop
from agile_control.nodes.controller.streams import CommandStreams
from agile_control.nodes.gateway.channel import NAMESAKE
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.scheduling import one_below, schedule_thread
from agile_control.nodes.threads import alongside
from agile_control.nodes.transport import Inbox, Inboxes, best_effort, lossless

_RECENT = 2.0  # s for which an event stays in /diagnostics
_LOOKING = "the gateways have not yet looked for another vehicle of this name"
_WATCHED = (names.BRIDGE, names.ESTIMATOR, names.INNER_LOOP, names.RECORDER, names.RELAY)
_MISSED_ROUNDS = 3  # and not seconds, so that a pause of our own accuses nobody


class ControllerNode(ControllerLoop):
    """Whatever reaches it becomes a request to the loop."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._missed: dict[str, int] = {}
        self._has_changed = False
        self.network_objection = _LOOKING if options.network and not options.simulated else ""
        self._commands = Commands(self)
        self._streams = CommandStreams(self, self._commands)
        self._listeners: dict[Inbox, Callable[[bytes], object]] = {
            Inbox(self, topics.WARNINGS, lossless(100)): self._on_warning,
            Inbox(self, topics.STATUS, lossless(10)): self._on_status,
            Inbox(self, topics.DELIVERIES, best_effort(1)): self._on_deliveries,
            **self._streams.listeners,
        }
        if options.simulated and options.realtime:
            self._listeners[Inbox(self, topics.FAULT, lossless(10))] = self._on_fault
        self._delay_out = self.create_publisher(Float64, topics.OWN_DELAY, lossless(1))
        self._config_out = self.create_publisher(String, topics.CONFIGURATION, lossless(1))
        self.create_subscription(String, topics.LIVE_CHANGES, self._restore, lossless(1))
        self.create_subscription(Empty, topics.KILLED, self._on_killed, lossless(1))
        self.each_round(self._call_the_roll)

    def run(self) -> None:
        with alongside(self.options.stopping, self.listen):
            self.loop()

    def listen(self) -> None:
        """Serve the frequent topics. The stock executor visits every service for each message."""
        realtime, inboxes = self.config.realtime, Inboxes(self, len(self._listeners))
        schedule_thread(one_below(one_below(realtime.priority)), realtime.controller_cores)
        while not self.options.stopping.is_set():
            inboxes.wait(self._listeners)
            for inbox, callback in self._listeners.items():
                try:
                    if data := inbox.take():
                        callback(data)
                except Exception:
                    self.get_logger().error(traceback.format_exc(), throttle_duration_sec=1.0)

    def step_inline(self, data: bytes, patience: float) -> bool:
        return super().step_inline(data, patience) or self._streams.is_due(self.message.time)

    def change(self, settings: dict[str, Any]) -> None:
        if self.is_backup_flying:
            raise InputError(BACKUP_IS_FLYING)
        self._configure(settings)

    def close(self) -> None:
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

    def _configure(self, settings: dict[str, Any]) -> None:
        """Change keys and pass them on, or raise `InputError`."""
        # Whatever the new settings must compile is built here, where the loop does not wait.
        config = self.config.updated(settings)
        is_users = loading.is_users(config.controller)
        OuterLoop(config.updated({"controller": "dfbc"}) if is_users else config)
        if not (reply := self.request(configure_request(settings))).accepted:
            raise InputError(reply.reason)
        self.config, self._has_changed = config, True
        self._config_out.publish(String(data=config.model_dump_json()))

    def _restore(self, changes: String) -> None:
        """After a restart, take back what the other nodes remember."""
        try:
            if not self._has_changed:  # else they are our own, come back
                before, self._has_changed = self.config, True
                self._configure(json.loads(changes.data))
                self.show_changes(before)
        except InputError as error:
            self.warn_of_setup([f"the live changes from before the restart are lost: {error}"])

    def _on_killed(self, _: Empty) -> None:
        self.request(Request("kill"))

    def _on_deliveries(self, data: bytes) -> None:
        pairs = np.reshape(deserialize_message(data, Float64MultiArray).data, (-1, 2))
        if self._meter.update(pairs):
            self.request(delay_request(self._meter.delay))
            self._delay_out.publish(Float64(data=self._meter.delay))

    def _on_status(self, data: bytes) -> None:
        """After a mere stall, the controller would go on with a flight that nobody is flying."""
        status = cdr.decode_into(data, Status())
        if status.backup and status.armed:
            self.backup_heard = time.monotonic()
            if self.status.armed:
                self.request(Request("stand-down"))

    def _on_warning(self, data: bytes) -> None:
        """Each node sends one a round, empty if all is well."""
        note = cdr.decode_into(data, Note())
        if note.stage in _WATCHED:
            self._missed[note.stage] = 0
        if note.stage == names.RELAY and not self.options.simulated:
            self.network_objection = NAMESAKE if NAMESAKE in note.text else ""
        self.warn(note.stage, note.text)

    def _call_the_roll(self) -> None:
        for name in list(self._missed):  # another thread adds to it
            self._missed[name] += 1
            if self._missed[name] >= _MISSED_ROUNDS:
                self.warn(name, f"the {name} node does not answer: it is frozen or dead")
