"""What the four onboard nodes have: streams to each other, in one process or in several."""

import time
from collections import defaultdict
from collections.abc import Callable

from rclpy.qos import QoSProfile

from agile_control.core.messages import topics
from agile_control.nodes.base import LIVE_DEPTH, STREAM_DEPTH, FlightNode
from agile_control.nodes.launching.options import Options
from agile_control.nodes.transport import Inbox, Outlet, lossless
from agile_control.nodes.transport.batching import BatchedStream
from agile_control.nodes.transport.composed import Mailbox
from agile_control.stages import STAGES

_FLUSH_PERIOD = 0.05  # s; as much of a recording is lost if the process is killed
_COMPOSED_DEPTH = 250
_BATCH_DEPTH = 400  # 10 s of two streams, for a recorder that starts late or falls behind
# One entry for each onboard node that reads a topic. The bridge reads the rotor commands.
_READ = [topics.ROTOR_COMMAND, *(stage.answers for stage in STAGES)]
_READ += [each.topic for stage in STAGES for each in stage.inputs]


class PathNode(FlightNode):
    """Whoever runs the loop must call `flush_if_due`, also when there is nothing to answer."""

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, options)
        self.mailboxes: dict[str, Mailbox] = defaultdict(Mailbox)  # composed, in place of DDS
        self.flushes: list[Callable[[], None]] = []
        self._flush_due = 0.0
        self._batches_out = Outlet(self, topics.BATCHES, lossless(_BATCH_DEPTH))

    def flush_if_due(self) -> None:
        """Do what is too dear for each sample: feed the recorder, and look for readers."""
        if (now := time.monotonic()) > self._flush_due:
            self._flush_due = now + _FLUSH_PERIOD
            for flush in self.flushes:
                flush()

    def close(self) -> None:
        self._flush_due = 0.0
        self.flush_if_due()

    def path_stream(self, topic: str) -> BatchedStream:
        """An output, for the recorder and for the onboard nodes that read it."""
        # In lockstep the recorder takes each message too, so that a killed node's bag is whole.
        depth, readers = STREAM_DEPTH, _READ.count(topic) + self.options.lockstep
        if self.options.composed:
            depth, readers = _COMPOSED_DEPTH, 0
        outlet = Outlet(self, topic, lossless(depth))
        stream = BatchedStream(topic, outlet, readers, self._batches_out.publish)
        self.flushes.append(stream.flush)
        return stream

    def path_inbox(self, topic: str, live_depth: int = LIVE_DEPTH) -> Inbox | Mailbox:
        """`inbox` for what another onboard node publishes, which may be in this process."""
        return self.mailboxes[topic] if self.options.composed else self.inbox(topic, live_depth)

    def for_users(self, topic: str, depth: int) -> Outlet:
        """An output that is worth making only while it `is_read`."""
        outlet = Outlet(self, topic, QoSProfile(depth=depth))
        self.flushes.append(outlet.look)
        return outlet
