"""The node around a stage of the table."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from threading import RLock
from typing import Any

from agile_control.config import Config
from agile_control.core.messages import cdr, topics
from agile_control.logs import journal
from agile_control.nodes.base import Upstream
from agile_control.nodes.launching.options import Options
from agile_control.nodes.signal_path import PathNode
from agile_control.nodes.transport.composed import Exchange
from agile_control.stages import STAGES, Input, Stage

Source = Callable[[], Iterable[bytes]]  # what has come since it was last asked
Decoder = Callable[[bytes], Any]


class StageNode(PathNode):
    """Answers each message at once, after handing the stage the inputs that have come.

    Only in lockstep does it wait for the inputs that belong to the same sample. `lock` keeps calls
    from other threads between two steps.
    """

    def __init__(self, wiring: Stage, options: Options, exchange: Exchange | None) -> None:
        super().__init__(wiring.node, options, exchange)
        self._wiring, self.lock = wiring, RLock()
        self.stage = self.build(self.config)
        taken, given = topics.OWN_TYPES[wiring.answers], topics.OWN_TYPES[wiring.gives]
        self.message, self.output = taken(), given(stamp=-math.inf)  # the newest of each
        self._decode, self._encode = cdr.decoder(taken), cdr.encoder(given)
        self._upstream: Upstream | None = None
        self._inputs = [
            (*self.subscribe(each), getattr(self.stage, each.method)) for each in wiring.inputs
        ]
        self.stream_out = self.path_stream(wiring.gives)
        self.note(journal.start(wiring.name, self.config))

    def build(self, config: Config) -> Any:
        """A new stage, disarmed."""
        return self._wiring.build(config, False)

    def run(self) -> None:
        inbox = self.path_inbox(self._wiring.answers)
        while not self.options.stopping.is_set():
            if (data := inbox.wait()) is not None:
                self._decode(data, self.message)
                self.publish(self.step(self.message))
            self.batcher.flush_if_due()

    def subscribe(self, given: Input) -> tuple[Source, Decoder]:
        """How to take and read an input. Unless overridden, it is another stage's newest output."""
        inbox = self.path_inbox(given.topic, live_depth=1)
        take = inbox.newest
        if self.options.lockstep:
            giver = next(stage.node for stage in STAGES if stage.gives == given.topic)
            self._upstream = Upstream(self.options, giver, inbox, behind=self._upstream)
            take = self._upstream.answer
        decode = partial(cdr.decode_into, message=topics.OWN_TYPES[given.topic]())
        if given.wanted and not (self.options.lockstep or self._exchange):
            is_wanted = getattr(self.stage, given.wanted)
            return lambda: filter(None, [take()]) if is_wanted() else (), decode
        return lambda: filter(None, [take()]), decode

    def step(self, message: Any) -> bytes:
        """The stage's answer as CDR. It is also `output`, until the next step."""
        taken = [(data, decode, hand) for take, decode, hand in self._inputs for data in take()]
        with self.lock:
            for data, decode, hand in taken:
                hand(decode(data))
            self.output = self.stage.step(message)
            return self._encode(self.output)

    def publish(self, answer: bytes) -> None:
        """Send what `step` returned."""
        self.stream_out.publish(answer)
        self.ticks += 1

    def call(self, kind: str, **arguments: Any) -> None:
        """Make one of the stage's recorded calls, from any thread."""
        with self.lock:
            getattr(self.stage, self._wiring.calls[kind])(**arguments)
            stamp = self.output.stamp
        self.note(journal.call(stamp, self._wiring.name, kind, **arguments))

    def reconfigure(self, config: Config) -> None:
        self.call("configure", config=config)
