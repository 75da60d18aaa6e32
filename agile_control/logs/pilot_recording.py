"""All that goes into and out of a `Pilot`, written so that it can be analysed and replayed."""

import math
import os
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from agile_control.config.schema import Config
from agile_control.core.messages import topics
from agile_control.core.messages.status import Event, Status
from agile_control.logs import journal
from agile_control.logs.recorder import Recorder

STATUS_PERIOD = 0.1  # s

Destination = str | os.PathLike[str] | Recorder


class Recorded(Protocol):
    """What is read from the pilot."""

    @property
    def events(self) -> Sequence[Event]:
        """Every event so far."""

    def status(self) -> Status:
        """Where the flight stands."""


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
        if isinstance(destination, Recorder):
            self.recorder, self._finish = destination, None
        else:
            self.recorder = Recorder(destination, config)
            # A program that never calls `close` still leaves a whole bag.
            self._finish = weakref.finalize(self, self.recorder.close)
        self.write = self.recorder.write
        self.write(topics.JOURNAL, journal.start("", config, airborne, external_state, **facts))
        self._last_stamp = self._last_time = self._status_at = -math.inf
        self._events_written: set[int] = set()

    def on_call(self, stage: str, kind: str, **arguments: Any) -> None:
        """One of a stage's recorded calls was made."""
        arguments["time"] = self._last_time  # names the step even if the stamps repeat or wrap
        self.write(topics.JOURNAL, journal.call(self._last_stamp, stage, kind, **arguments))

    def on_tick(self, messages: Mapping[str, Any], pilot: Recorded) -> None:
        """The pilot has answered a board sample. `messages` are that and the answers, by topic."""
        for topic, message in messages.items():
            self.write(topic, message)
        self._last_stamp = messages[topics.SENSORS].stamp
        self._last_time = time = messages[topics.STATE].time
        if time - self._status_at >= STATUS_PERIOD:
            self._status_at = time
            self._write_status(pilot)

    def close(self, pilot: Recorded) -> None:
        """Write how the flight ended, and finish the bag unless somebody else owns it."""
        self._write_status(pilot)
        if self._finish is not None:
            self._finish()

    def _write_status(self, pilot: Recorded) -> None:
        status = pilot.status()
        status.warning = status.warning or self.recorder.warning
        self.write(topics.STATUS, status)
        events = pilot.events
        if len(events) > len(self._events_written):
            # Two stages' events are merged by time, so the new ones need not come last.
            for event in events:
                if id(event) not in self._events_written:
                    self._events_written.add(id(event))
                    self.write(topics.EVENTS, event)
