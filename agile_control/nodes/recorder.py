"""The node that writes the bag. Nothing on the signal path ever waits for it."""

import shutil
import time
from typing import Any

from rclpy.qos import QoSProfile

from agile_control.core.messages import cdr, topics
from agile_control.core.messages.batch import Batch
from agile_control.logs import Recorder
from agile_control.nodes.base import FlightNode
from agile_control.nodes.launching.options import RECORDER, STAGES, Options
from agile_control.nodes.transport import Inbox, lossless
from agile_control.nodes.transport.batching import unpack

_PERIOD = 0.1  # s between two visits to the subscriptions
_LINGER = 3.0  # s
_DEPTH = 30_000  # messages a topic: a minute of flight
_ONBOARD_STREAMS = (
    topics.SENSORS,
    topics.STATE,
    topics.THRUST_COMMAND,
    topics.ROTOR_COMMAND,
    topics.CONSUMED_POSE,
)
_OTHERS = (topics.TRUTH, topics.STATUS, topics.EVENTS, topics.REQUESTS, topics.JOURNAL)


class RecorderNode(FlightNode):
    """Empties deep subscriptions in batches, which costs far less than waking for each message."""

    def __init__(self, options: Options) -> None:
        super().__init__(RECORDER, options)
        self._recorder = Recorder(options.out, self.config, self.frames)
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
        self._let_the_others_finish()
        self._collect()
        self._recorder.close()
        if (session := self.options.session) is None:
            return
        if self._recorder.unwritten:
            session.unwritten_file.write_bytes(self._recorder.unwritten)
        elif not all(map(session.has_announced, STAGES)):
            shutil.rmtree(self._recorder.folder)  # the launch has failed, and nothing has flown

    def problem(self) -> str:
        lacking = {"started late": self._late, "stalled": self._missed}
        texts = [
            f"the bag lacks {n} samples: the recorder {why}" for why, n in lacking.items() if n
        ]
        return "; ".join(filter(None, [self._recorder.warning, *texts]))

    def figures(self) -> dict[str, Any]:
        return {"bag": str(self._recorder.folder)}

    def _let_the_others_finish(self) -> None:
        """`ros2 launch` stops every process at once, and their last words belong in the bag."""
        session, deadline = self.options.session, time.monotonic() + _LINGER
        while session and any(map(session.is_alive, STAGES)) and time.monotonic() < deadline:
            time.sleep(_PERIOD)

    def _collect(self) -> None:
        for topic, inbox in self._inboxes.items():
            while taken := inbox.take_with_origin():
                if topic == topics.BATCHES:
                    batch = cdr.decode_into(taken[0], Batch())
                    for each in unpack(batch):
                        self._write(batch.topic, *each)
                else:
                    self._write(topic, *taken)

    def _write(self, topic: str, data: bytes, published: int, number: int | None) -> None:
        self._recorder.write(
            topics.POSE if topic == topics.CONSUMED_POSE else topic, data, published
        )
        self.ticks += 1
        if topic == topics.SENSORS and number:
            if self._last_sample:
                self._missed += max(number - self._last_sample - 1, 0)
            else:
                self._late = number - 1
            self._last_sample = number
