"""The node that writes the bag. Nothing on the signal path ever waits for it."""

import shutil
import time
from pathlib import Path
from typing import Any

from rclpy.qos import QoSProfile

from agile_control.core.messages import topics
from agile_control.core.names import RECORDER, STAGES
from agile_control.logs import Recorder
from agile_control.nodes.base import FlightNode
from agile_control.nodes.launching.options import Options
from agile_control.nodes.transport import Inbox, lossless
from agile_control.nodes.transport.batching import unpack

_PERIOD = 0.1  # s between two visits to the subscriptions
_LINGER = 3.0  # s
_DEPTH = 30_000  # messages a topic: a minute of flight
_ONBOARD_STREAMS = [topic for topic in topics.STREAMS if topic not in (topics.TRUTH, topics.POSE)]
_OTHERS = (topics.TRUTH, topics.STATUS, topics.EVENTS, topics.REQUESTS, topics.JOURNAL)


class RecorderNode(FlightNode):
    """Empties deep subscriptions in batches, which costs far less than waking for each message."""

    def __init__(self, options: Options) -> None:
        super().__init__(RECORDER, options)
        self._recorder = Recorder((options.out or Path()).absolute(), self.config, self.frames)
        is_batched = options.composed or not options.lockstep
        names = [*([topics.BATCHES] if is_batched else _ONBOARD_STREAMS), *_OTHERS]
        self._inboxes = {topic: Inbox(self, topic, lossless(_DEPTH)) for topic in names}
        self._inboxes[topics.DIAGNOSTICS] = Inbox(self, topics.DIAGNOSTICS, QoSProfile(depth=1000))
        self._last_sample = self._missed = self._late = 0

    def run(self) -> None:
        had_problem = False
        while not self.options.stopping.wait(_PERIOD):
            self._collect()
            if bool(self.problem()) != had_problem:
                had_problem = not had_problem
                self.report_soon()

    def close(self) -> None:
        # `ros2 launch` stops every process at once, and their last words belong in the bag.
        session, deadline = self.options.session, time.monotonic() + _LINGER
        while any(map(session.is_alive, STAGES)) and time.monotonic() < deadline:
            time.sleep(_PERIOD)
        self._collect()
        self._recorder.close()
        if self._recorder.unwritten:
            session.unwritten_file.write_bytes(self._recorder.unwritten)
        elif self.options.peers and not session.has_announced(*STAGES):
            shutil.rmtree(self._recorder.folder)  # the launch has failed, and nothing has flown

    def problem(self) -> str:
        lacks = {"started late": self._late, "stalled": self._missed}
        texts = [f"the bag lacks {n} samples: the recorder {how}" for how, n in lacks.items() if n]
        return "; ".join(filter(None, [self._recorder.warning, *texts]))

    def figures(self) -> dict[str, Any]:
        return {"bag": str(self._recorder.folder)}

    def _collect(self) -> None:
        for topic, inbox in self._inboxes.items():
            while taken := inbox.take_with_origin():
                if topic == topics.BATCHES:
                    for each in unpack(taken[0]):
                        self._write(*each)
                else:
                    self._write(topic, *taken)

    def _write(self, topic: str, data: bytes, published: int, number: int | None) -> None:
        topic = topics.POSE if topic == topics.CONSUMED_POSE else topic
        self._recorder.write(topic, data, published)
        self.ticks += 1
        if topic == topics.SENSORS and number:
            if self._last_sample:
                self._missed += max(number - self._last_sample - 1, 0)
            else:
                self._late = number - 1
            self._last_sample = number
