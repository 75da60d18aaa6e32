"""The node around a stage of the table."""

import math
from collections.abc import Callable, Iterable
from threading import RLock
from typing import Any

from agile_control.config import Config
from agile_control.core.messages import cdr, topics
from agile_control.logs import journal
from agile_control.nodes.base import Upstream
from agile_control.nodes.launching.options import Options
from agile_control.nodes.signal_path import PathNode
from agile_control.stages import STAGES, Input, Stage

# What has come since it was last asked; and how to fill the message that is handed over.
Source = tuple[Callable[[], Iterable[bytes]], Callable[[bytes, Any], object], Any]


class StageNode(PathNode):
    """Answers each message at once, after handing the stage the inputs that have come.

    Only in lockstep does it wait for the inputs that belong to the same sample. `lock` keeps calls
    from other threads between two steps.
    """

    wiring: Stage

    def __init__(self, options: Options) -> None:
        super().__init__((wiring := self.wiring).node, options)
        self.stage, self.lock = self.build(self.config), RLock()
        taken, given = topics.OWN_TYPES[wiring.answers], topics.OWN_TYPES[wiring.gives]
        self.message, self.output = taken(), given(stamp=-math.inf)  # the newest of each
        self._decode, self._encode = cdr.decoder(taken), cdr.encoder(given)
        self._upstream: Upstream | None = None
        self._inputs = []
        for each in wiring.inputs:
            take, decode, message = self.subscribe(each)
            self._inputs.append((take, (decode, message, getattr(self.stage, each.method))))
        self.stream_out = self.path_stream(wiring.gives)
        self.note(journal.start(wiring.name, self.config))

    def build(self, config: Config) -> Any:
        """A new stage, disarmed."""
        return self.wiring.build(config, False)

    def run(self) -> None:
        wait, is_stopping = self.path_inbox(self.wiring.answers).wait, self.options.stopping.is_set
        while not is_stopping():
            if data := wait():
                self._decode(data, self.message)
                self.publish(self.step(self.message))
            self.flush_if_due()

    def subscribe(self, given: Input) -> Source:
        """Unless overridden, an input is another stage's newest output."""
        inbox, kind = self.path_inbox(given.topic, live_depth=1), topics.OWN_TYPES[given.topic]
        take, is_wanted = inbox.newest, None
        if self.options.lockstep:
            giver = next(stage.node for stage in STAGES if stage.gives == given.topic)
            self._upstream = Upstream(self.options, giver, inbox, behind=self._upstream)
            take = self._upstream.answer
        elif given.wanted and not self.options.composed:
            is_wanted = getattr(self.stage, given.wanted)

        def newest() -> tuple[bytes, ...]:
            return (data,) if (not is_wanted or is_wanted()) and (data := take()) else ()

        return newest, cdr.decoder(kind), kind()

    def step(self, message: Any) -> bytes:
        """The stage's answer as CDR. It is also `output`, until the next step."""
        taken = [(data, handling) for take, handling in self._inputs for data in take()]
        with self.lock:
            for data, (decode, given, hand) in taken:
                decode(data, given)
                hand(given)
            self.output = self.stage.step(message)
            return self._encode(self.output)

    def publish(self, answer: bytes) -> None:
        """Send what `step` returned."""
        self.stream_out.publish(answer)
        self.ticks += 1

    def call(self, kind: str, **arguments: Any) -> None:
        """Make one of the stage's recorded calls, from any thread."""
        with self.lock:
            getattr(self.stage, self.wiring.calls[kind])(**arguments)
            stamp = self.output.stamp
        self.note(journal.call(stamp, self.wiring.name, kind, **arguments))

    def reconfigure(self, config: Config) -> None:
        self.call("configure", config=config)
