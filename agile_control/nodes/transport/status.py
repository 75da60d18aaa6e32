"""Publishes a stage's status and events."""

import math

from agile_control.core.messages import Event, Status, cdr, topics
from agile_control.nodes.base import NOTE_DEPTH, FlightNode
from agile_control.nodes.transport import Outlet, lossless

STATUS_RATE = 10  # Hz


class StatusOutlet:
    """Keeps to a beat of the stamps, so that a lockstep flight is the same on any computer."""

    def __init__(self, node: FlightNode, events: list[Event]) -> None:
        self._node, self._events = node, events
        self._status_out = Outlet(node, topics.STATUS, lossless(1))
        self._events_out = Outlet(node, topics.EVENTS, lossless(NOTE_DEPTH))
        # Made now: an encoder takes milliseconds to make, and the first event may be a failsafe.
        self._encode_status, self._encode_event = cdr.encoder(Status), cdr.encoder(Event)
        self._published = 0
        self._beat = math.nan
        self._lead = 1.5 / node.config.sample_rate  # the beat falls on the last tick of a period

    @property
    def has_news(self) -> bool:
        """Whether there are events that have not been published."""
        return self._published < len(self._events)

    def is_due(self, stamp: float) -> bool:
        """Whether a new beat has begun, or there are new events."""
        last, self._beat = self._beat, (stamp + self._lead) * STATUS_RATE // 1
        return self._beat != last or self.has_news

    def publish(self, status: Status | None) -> None:
        """Publish the new events, and the status if there is one."""
        if status is not None:
            self._status_out.publish(self._encode_status(status))
        if events := self._events[self._published :]:
            self._published += len(events)
            for event in events:
                self._events_out.publish(self._encode_event(event))
            self._node.report_soon()
