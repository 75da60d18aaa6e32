"""All that goes into and out of a `Pilot`, written so that it can be analysed and replayed."""

import math
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from agile_control.config.schema import Config
from agile_control.core.messages import topics
from agile_control.core.messages.status import Event, Status
from agile_control.logs import journal
from agile_control.logs.recorder import Recorder

_STATUS_PERIOD = 0.1  # s

Destination = str | os.PathLike[str] | Recorder


class PilotRecording:
    """Give it a folder, or a `Recorder` that its owner also writes to and closes.

    `facts`, such as a seed, are kept in the bag's journal.
    """

    def __init__(
        self,
        destination: Destination,
        config: Config,
        airborne: bool,
        external_state: bool,
        **facts: Any,
    ) -> None:
        self.close: Callable[[], object] = lambda: None
        if not isinstance(destination, Recorder):
            destination = Recorder(destination, config)
            # A program that never calls `close` still leaves a whole bag.
            self.close = weakref.finalize(self, destination.close)
        self._recorder, self.write = destination, destination.write
        self.write(topics.JOURNAL, journal.start("", config, airborne, external_state, **facts))
        self._last_stamp = self._last_time = self._status_at = -math.inf
        self._events_written: set[int] = set()

    def on_call(self, stage: str, kind: str, **arguments: Any) -> None:
        """One of a stage's recorded calls was made."""
        arguments["time"] = self._last_time  # names the step even if the stamps repeat or wrap
        self.write(topics.JOURNAL, journal.call(self._last_stamp, stage, kind, **arguments))

    def on_tick(self, messages: Mapping[str, Any]) -> bool:
        """Takes a board sample and the answers to it, by topic. Says whether a status is due."""
        for topic, message in messages.items():
            self.write(topic, message)
        self._last_stamp = messages[topics.SENSORS].stamp
        self._last_time = messages[topics.STATE].time
        return self._last_time - self._status_at >= _STATUS_PERIOD

    def on_status(self, status: Status, events: Sequence[Event]) -> None:
        """Takes every event so far. Two stages' are merged by time, so new ones may not be last."""
        self._status_at, status.warning = self._last_time, status.warning or self._recorder.warning
        self.write(topics.STATUS, status)
        for event in events if len(events) > len(self._events_written) else ():
            if id(event) not in self._events_written:
                self._events_written.add(id(event))
                self.write(topics.EVENTS, event)
