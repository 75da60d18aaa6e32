"""The node around the commander and the outer controller."""

import math
import struct
import time
from threading import Lock
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import QoSProfile
from std_msgs.msg import Empty, String

from agile_control.commander import ControllerStage, configure_request
from agile_control.commander.requests import variants
from agile_control.control import loading
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import Plan
from agile_control.errors import InputError
from agile_control.launching.options import CONTROLLER, Options
from agile_control.messages import Array, Note, State, ThrustCommand, cdr, standard, topics
from agile_control.messages.request import Reply, Request
from agile_control.messages.status import Status
from agile_control.nodes.base import NOTE_DEPTH, FlightNode
from agile_control.nodes.commands import Commands
from agile_control.nodes.roll_call import RollCall
from agile_control.nodes.status import StatusOutlet
from agile_control.nodes.timing import Durations
from agile_control.nodes.transport import Inbox, Outlet, lossless, message_class
from agile_control.recording import journal
from agile_control.sim.solver_faults import pass_request

_RECENT = 2.0  # s for which an event stays in /diagnostics
_BACKUP_SILENCE = 0.5  # s after which `status` is this node's again
_NO_STATE = "no state comes from the estimator"


class ControllerNode(FlightNode):
    """Answers the newest state with a thrust command, and takes requests between two steps."""

    def __init__(self, options: Options) -> None:
        super().__init__(CONTROLLER, options)
        loading.load(self.config.controller)
        self._stage = ControllerStage(self.config)
        if not options.simulated:
            # Compiled now: during a switch in hover, `land` would wait for the compiler.
            for variant in variants(self.config):
                OuterLoop(variant)
        self._lock = Lock()
        self._state = State()
        self._state_arrival = self._backup_heard = -math.inf
        self._status = self._stage.status()
        self._roll_call = RollCall()
        self._warnings_of: dict[str, str] = {}
        self._step_times = Durations(self.config.realtime.solve_deadline)
        self._solve_times = Durations(math.inf)
        self._encode, self._decode = cdr.encoder(ThrustCommand), cdr.decoder(State)
        self._states_in = self.inbox(topics.STATE)
        self._faults_in = Inbox(self, topics.FAULT, lossless(10)) if options.simulated else None
        self._commands_out = self.stream(topics.THRUST_COMMAND)
        self._status_out = StatusOutlet(self, self._stage.events)
        self._requests_out = Outlet(self, topics.REQUESTS, lossless(NOTE_DEPTH))
        self._prediction_out = Outlet(self, topics.PREDICTION, QoSProfile(depth=1))
        self._config_out = self.create_publisher(String, topics.CONFIGURATION, lossless(1))
        self.create_subscription(Empty, topics.KILLED, self._on_killed, lossless(1))
        self.create_subscription(
            message_class(topics.WARNINGS), topics.WARNINGS, self._on_warning, lossless(100)
        )
        self.create_subscription(
            message_class(topics.STATUS), topics.STATUS, self._on_status, lossless(10)
        )
        self.each_round(self._call_the_roll)
        self._commands = Commands(self, self._hover_point, self.request)
        self.note(journal.start("controller", self.config))

    def run(self) -> None:
        inbox, is_live = self._states_in, not self.options.lockstep
        while not self.options.stopping.is_set():
            if (data := inbox.wait()) is not None:
                self._step(inbox.newest() or data)
            elif is_live:
                with self._lock:
                    self._publish_status()

    def request(self, request: Request, plan: Plan | None = None) -> Reply:
        """Pass a request to the commander, and into the recording."""
        with self._lock:
            request.state_age = self._state_age()
            reply = pass_request(self._stage, request, plan)
            self._publish_status()
        self._requests_out.publish(cdr.encode(request))
        return reply

    def change(self, settings: dict[str, Any]) -> None:
        # Whatever the new settings must compile is built here, where the loop does not wait.
        OuterLoop(self.config.updated(settings))
        reply = self.request(configure_request(settings))
        if not reply.accepted:
            raise InputError(reply.reason)
        self.config = self._stage.config
        self._config_out.publish(String(data=self.config.model_dump_json()))

    def close(self) -> None:
        self._commands.close()

    def problem(self) -> str:
        return self._commands.refusal

    def health(self) -> tuple[bytes, str]:
        status, events = self._status, self._stage.events
        if status.failsafe:
            return DiagnosticStatus.ERROR, f"{status.mode}: {status.failsafe_reason}"
        if warning := "; ".join(filter(None, [status.warning, *self.setup_warnings])):
            return DiagnosticStatus.WARN, f"{status.mode}: {warning}"
        is_recent = events and status.stamp - events[-1].stamp < _RECENT
        return DiagnosticStatus.OK, f"{status.mode}: {events[-1].reason if is_recent else 'ok'}"

    def figures(self) -> dict[str, Any]:
        return {
            "controller": self._status.controller,
            "tracking_error_m": round(self._status.tracking_error, 4),
            "solver_failures": self._status.solver_failures,
            "overruns": self._step_times.missed,
            **self._step_times.summary("step"),
            **self._solve_times.summary("solve"),
        }

    def _step(self, data: bytes) -> None:
        while self._faults_in and (fault := self._faults_in.take()):
            self.request(cdr.decode_into(fault, Request()))
        stage, state = self._stage, self._state
        with self._lock:
            began = self._state_arrival = time.monotonic()
            self._decode(data, state)
            command = stage.step(state)
            took = time.monotonic() - began
            # The status goes first, so that a simulator in lockstep has it by the end of the tick.
            if is_due := self._status_out.is_due(state.time):
                self._publish_status()
            self._commands_out.publish(self._encode(command))
        self.ticks += 1
        if is_due and self._prediction_out.readers():
            self._prediction_out.publish(encode_path(state.stamp, stage.outer.prediction))
        if command.solve_time:
            self._solve_times.add(command.solve_time)
        if not self.options.lockstep:
            self._step_times.add(took)
            if command.solve_time and took > self.config.realtime.solve_deadline:
                self.request(Request("overrun"))

    def _hover_point(self) -> Array:
        with self._lock:
            return self._stage.hover_point.copy()

    def _state_age(self) -> float:
        """Seconds since the last state. In lockstep no time passes between two."""
        if self.options.lockstep or not self.ticks:
            return 0.0
        return time.monotonic() - self._state_arrival

    def _publish_status(self) -> None:
        status = self._stage.status()
        if self._state_age() > self.config.safety.command_timeout:
            status.warning = "; ".join(filter(None, [status.warning, _NO_STATE]))
            status.can_arm = False
        self._status = status
        is_backup_flying = time.monotonic() - self._backup_heard < _BACKUP_SILENCE
        self._status_out.publish(None if is_backup_flying else status)

    def _on_killed(self, _: Empty) -> None:
        self.request(Request("kill"))

    def _on_status(self, status: Status) -> None:
        """After a mere stall, this node would go on with a flight that nobody is flying."""
        if status.backup and status.armed:
            self._backup_heard = time.monotonic()
            if self._status.armed:
                self.request(Request("stand-down"))

    def _on_warning(self, note: Note) -> None:
        self._roll_call.heard(note.stage)
        self._warn(note.stage, note.text)

    def _call_the_roll(self) -> None:
        for name in self._roll_call.absent():
            self._warn(name, f"the {name} node does not answer: it is frozen or dead")

    def _warn(self, name: str, text: str) -> None:
        if text != self._warnings_of.get(name, ""):
            self._warnings_of[name] = text
            with self._lock:
                self._stage.warn(name, text)
                self._publish_status()


def encode_path(stamp: float, points: Array) -> bytes:
    """A nav_msgs/Path in the world frame. Building it from message objects takes a millisecond."""
    frame = topics.WORLD_FRAME.encode() + b"\0"
    header = struct.pack("<iII", *standard.split_stamp(stamp), len(frame)) + frame
    data = header + bytes(-len(header) % 4) + struct.pack("<I", len(points))
    for point in points.tolist():
        data += header
        data += bytes(-len(data) % 8) + struct.pack("<7d", *point, 0, 0, 0, 1)
    return cdr.HEADER + data
