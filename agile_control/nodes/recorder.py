"""The node that writes the bag. Nothing on the signal path ever waits for it."""

import json
from types import SimpleNamespace
from typing import Any

from rclpy.qos import QoSProfile

from agile_control.messages import Note, cdr, topics
from agile_control.nodes.base import FlightNode
from agile_control.nodes.options import RECORDER, Options
from agile_control.nodes.transport import Inbox, lossless
from agile_control.recording import Recorder

_PERIOD = 0.1  # s between two visits to the subscriptions
_DEPTH = 30_000  # messages a topic: a minute of flight
_FAULTS = ("disk-full", "recorder-slow")
_TOPICS = (
    topics.SENSORS,
    topics.STATE,
    topics.THRUST_COMMAND,
    topics.ROTOR_COMMAND,
    topics.TRUTH,
    topics.STATUS,
    topics.EVENTS,
    topics.REQUESTS,
    topics.JOURNAL,
)


class RecorderNode(FlightNode):
    """Empties deep subscriptions in batches, which costs far less than waking for each message."""

    def __init__(self, options: Options) -> None:
        super().__init__(RECORDER, options)
        self._recorder = Recorder(options.out, self.config)
        self._inboxes = {topic: Inbox(self, topic, lossless(_DEPTH)) for topic in _TOPICS}
        self._inboxes[topics.POSE] = Inbox(self, topics.CONSUMED_POSE, lossless(_DEPTH))
        self._inboxes[topics.DIAGNOSTICS] = Inbox(self, topics.DIAGNOSTICS, QoSProfile(depth=1000))
        self._problem = ""

    def run(self) -> None:
        while not self.options.stopping.wait(_PERIOD):
            self._collect()
            before, self._problem = self._problem, self._recorder.warning
            if bool(before) != bool(self._problem):
                self.report_soon()

    def close(self) -> None:
        self._collect()
        self._recorder.close()
        if self.options.session is not None and self._recorder.unwritten:
            self.options.session.unwritten_file.write_bytes(self._recorder.unwritten)

    def problem(self) -> str:
        return self._problem

    def figures(self) -> dict[str, Any]:
        return {"bag": str(self._recorder.folder)}

    def _collect(self) -> None:
        for topic, inbox in self._inboxes.items():
            while taken := inbox.take_with_time():
                self._recorder.write(topic, *taken)
                self.ticks += 1
                if topic == topics.JOURNAL:
                    self._act_out(cdr.decode_into(taken[0], Note()))

    def _act_out(self, note: Note) -> None:
        if note.kind == "fault" and (fault := json.loads(note.text))["name"] in _FAULTS:
            act = self._recorder.begin_fault if fault["begins"] else self._recorder.end_fault
            act(SimpleNamespace(name=fault["name"]))
