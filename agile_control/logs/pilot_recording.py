"""All that goes into and out of a `Pilot`, written so that it can be analysed and replayed."""

import math
import os
import weakref
from collections.abc import Sequence
from typing import Any, Protocol

from agile_control.config.schema import Config
from agile_control.core.messages import (
    Array,
    Pose,
    RotorCommand,
    Sensors,
    State,
    ThrustCommand,
    topics,
)
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Event, Status
from agile_control.logs import journal
from agile_control.logs.recorder import Recorder
from agile_control.logs.schemas import EXTERNAL_STATE

STATUS_PERIOD = 0.1  # s

Destination = str | os.PathLike[str] | Recorder


class Recorded(Protocol):
    """What is read from the pilot."""

    state: State
    thrust_command: ThrustCommand
    rotor_command: RotorCommand

    @property
    def config(self) -> Config:
        """The configuration in force."""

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
        self._write = self.recorder.write
        self._write(topics.JOURNAL, journal.start("", config, airborne, external_state, **facts))
        self._given = State()
        self._config = config
        self._last_stamp = self._last_time = -math.inf
        self._status_at = -math.inf
        self._events_written: set[int] = set()

    def on_pose(self, pose: Pose) -> None:
        """A pose was handed to the estimator."""
        self._write(topics.POSE, pose)

    def on_state(self, stamp: float, position: Array, attitude: Array, velocity: Array) -> None:
        """A state from the user's own estimator was."""
        given = self._given
        given.stamp = given.time = given.valid_at = stamp
        given.position, given.attitude, given.velocity = position, attitude, velocity
        self._write(EXTERNAL_STATE, given)

    def on_request(self, request: Request) -> None:
        """The commander has answered a request, and so has stamped it."""
        self._write(topics.REQUESTS, request)

    def on_tick(self, sensors: Sensors, pilot: Recorded) -> None:
        """The pilot has answered a board sample."""
        write = self._write
        if pilot.config is not self._config:
            self._config = pilot.config
            for stage in ("estimator", "inner"):
                note = journal.configure(self._last_stamp, stage, self._config, self._last_time)
                write(topics.JOURNAL, note)
        self._last_stamp, self._last_time = sensors.stamp, pilot.state.time
        write(topics.SENSORS, sensors)
        write(topics.STATE, pilot.state)
        write(topics.THRUST_COMMAND, pilot.thrust_command)
        write(topics.ROTOR_COMMAND, pilot.rotor_command)
        if pilot.state.time - self._status_at >= STATUS_PERIOD:
            self._status_at = pilot.state.time
            self._write_status(pilot)

    def close(self, pilot: Recorded) -> None:
        """Write how the flight ended, and finish the bag unless somebody else owns it."""
        self._write_status(pilot)
        if self._finish is not None:
            self._finish()

    def _write_status(self, pilot: Recorded) -> None:
        status = pilot.status()
        status.warning = status.warning or self.recorder.warning
        self._write(topics.STATUS, status)
        events = pilot.events
        if len(events) > len(self._events_written):
            # Two stages' events are merged by time, so the new ones need not come last.
            for event in events:
                if id(event) not in self._events_written:
                    self._events_written.add(id(event))
                    self._write(topics.EVENTS, event)
