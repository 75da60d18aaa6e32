"""What the four onboard nodes have: streams to each other, in one process or in several."""

from agile_control.core.messages import topics
from agile_control.nodes.base import LIVE_DEPTH, STREAM_DEPTH, FlightNode
from agile_control.nodes.launching.options import Options
from agile_control.nodes.transport import Inbox, Outlet, lossless
from agile_control.nodes.transport.batching import BatchedStream, Batcher
from agile_control.nodes.transport.composed import Exchange, Mailbox
from agile_control.stages import STAGES

_COMPOSED_DEPTH = 250
_BATCH_DEPTH = 200  # 10 s of one stream, for a recorder that starts late or falls behind
_STREAMS = {False: 2, True: 5}  # of a process at most, by whether it is composed
# One entry for each onboard node that reads a topic. The bridge reads the rotor commands.
_READ = [topics.ROTOR_COMMAND, *(stage.answers for stage in STAGES)]
_READ += [each.topic for stage in STAGES for each in stage.inputs]


class PathNode(FlightNode):
    """Composed, the nodes share an `exchange`. Whoever runs the loop must flush the `batcher`."""

    def __init__(self, name: str, options: Options, exchange: Exchange | None) -> None:
        super().__init__(name, options)
        self._exchange = exchange
        shared = exchange.batcher if exchange else None
        depth = _BATCH_DEPTH * _STREAMS[exchange is not None]
        self.batcher: Batcher = shared or Batcher(Outlet(self, topics.BATCHES, lossless(depth)))
        if exchange:
            exchange.batcher = self.batcher

    def close(self) -> None:
        self.batcher.flush()

    def path_stream(self, topic: str) -> BatchedStream:
        """An output, for the recorder and for the onboard nodes that read it."""
        # In lockstep the recorder takes each message too, so that a killed node's bag is whole.
        depth, readers = STREAM_DEPTH, _READ.count(topic) + self.options.lockstep
        if self._exchange:
            depth, readers = _COMPOSED_DEPTH, 0
        stream = BatchedStream(topic, Outlet(self, topic, lossless(depth)), readers)
        self.batcher.streams[topic] = stream
        return stream

    def path_inbox(self, topic: str, live_depth: int = LIVE_DEPTH) -> Inbox | Mailbox:
        """`inbox` for what another onboard node publishes, which may be in this process."""
        if self._exchange:
            return self._exchange.mailboxes[self.get_name(), topic]
        return self.inbox(topic, live_depth)
