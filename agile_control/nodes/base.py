"""What every node has: its configuration as parameters, a journal, and a row in /diagnostics."""

import json
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_msgs.msg import Header, String

from agile_control.config import Config
from agile_control.core.messages import Note, cdr, topics
from agile_control.core.messages.standard import Frames
from agile_control.core.names import CONTROLLER, STAGES
from agile_control.errors import InputError
from agile_control.nodes import parameters
from agile_control.nodes.launching.claims import Address
from agile_control.nodes.launching.options import Options
from agile_control.nodes.transport import Inbox, Outlet, best_effort, lossless
from agile_control.nodes.transport.composed import Mailbox

STREAM_DEPTH = 5000  # messages kept for a recorder that starts late or falls behind: 10 s
NOTE_DEPTH = 100
LIVE_DEPTH = 32  # samples; more than a USB adapter's burst
_PARTING = 2.0  # s; a reader that was killed never answers
_DISCOVERY = 60.0  # s
_REPORT_PERIOD = 1.0  # s


def frames_of(node: Node, config: Config) -> Frames:
    """The frame names in a node's namespace."""
    ros = config.ros
    return Frames(ros.world_frame, ros.body_frame, ros.imu_frame).within(node.get_namespace())


class FlightNode(Node):  # type: ignore[misc]
    """`run` is the node's loop. Its callbacks are served on another thread."""

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name)
        self.options = options
        self._claim = ExitStack()
        self.config = parameters.declare(self, options.config)
        self.frames = frames_of(self, self.config)
        self.address = Address(self.context.get_domain_id(), self.get_namespace().strip("/"))
        if name in STAGES:
            self._claim.enter_context(self.address.sole(name))
        self.ticks = 0
        self.setup_warnings: list[str] = []
        self._warned = ""
        self._unreported: deque[tuple[str, bytes, str]] = deque(maxlen=NOTE_DEPTH)
        self._counted = time.monotonic(), 0
        self._rate = 0.0
        self._journal = Outlet(self, topics.JOURNAL, lossless(NOTE_DEPTH))
        self._warnings = Outlet(self, topics.WARNINGS, lossless(10))
        self._diagnostics = self.create_publisher(DiagnosticArray, topics.DIAGNOSTICS, NOTE_DEPTH)
        self._report_trigger = self.create_guard_condition(self._publish_reports)
        self._rounds: list[Callable[[], None]] = []
        # One timer for all, since a turn of the executor costs more than most callbacks.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_REPORT_PERIOD, self._do_round, clock=steady)
        self.add_on_set_parameters_callback(self._on_parameters)
        if name != CONTROLLER:
            self._live_changes: dict[str, Any] = {}
            self._changes_out = self.create_publisher(String, topics.LIVE_CHANGES, lossless(1))
            self.create_subscription(String, topics.CONFIGURATION, self._mirror, lossless(1))

    def run(self) -> None:
        """Work until `options.stopping` is set."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what the node holds, once `run` has ended."""

    def destroy_node(self) -> None:
        """Make way for a successor."""
        super().destroy_node()
        self._claim.close()

    def problem(self) -> str:
        """What is wrong, for `status` and `/diagnostics`; empty if nothing is."""
        return ""

    def health(self) -> tuple[bytes, str]:
        """The level and message in `/diagnostics`."""
        problem = "; ".join(filter(None, [self.problem(), *self.setup_warnings]))
        return (DiagnosticStatus.WARN, problem) if problem else (DiagnosticStatus.OK, "ok")

    def figures(self) -> dict[str, Any]:
        """The values in `/diagnostics`."""
        return {}

    def reconfigure(self, config: Config) -> None:
        """Take a configuration that the controller has accepted."""

    def change(self, settings: dict[str, Any]) -> None:
        """Change parameters on a user's request, or raise `InputError`."""
        owner = self.resolve_topic_name(CONTROLLER)
        raise InputError(f"set it on {owner}, which passes it on to every node")

    def show_changes(self, before: Config) -> dict[str, Any]:
        """Bring the parameters up to `config`. Returns the settings that differ from `before`."""
        now = parameters.of(self.config)
        settings = parameters.changes(before, now)
        self.set_parameters_atomically([each for each in now if each.name in settings])
        return settings

    def each_round(self, callback: Callable[[], None]) -> None:
        """Call back as often as the nodes report, whatever the wall clock does."""
        self._rounds.append(callback)

    def stream(self, topic: str) -> Outlet:
        """A publisher on the signal path."""
        return Outlet(self, topic, lossless(STREAM_DEPTH))

    def inbox(self, topic: str, live_depth: int = LIVE_DEPTH) -> Inbox:
        """A subscription on the signal path: lossless in lockstep, and else never held back."""
        lockstep = self.options.lockstep
        return Inbox(self, topic, lossless(STREAM_DEPTH) if lockstep else best_effort(live_depth))

    def note(self, note: Note) -> None:
        """Write in the flight's journal."""
        self._journal.publish(cdr.encode(note))

    def wait_until(self, condition: Callable[[], object], timeout: float = math.inf) -> bool:
        """Poll for something slow, such as another node's start. False if it did not come."""
        deadline = time.monotonic() + timeout
        while not condition():
            if self.options.stopping.wait(0.01) or time.monotonic() > deadline:
                return False
        return True

    def announce(self) -> None:
        """Tell the session that the node is ready, once DDS has found the other onboard nodes.

        That can take seconds, in which the vehicle could be armed with a hop missing.
        """
        session = self.options.session
        if self.get_name() in STAGES and self.options.peers:
            dead = {n for n in STAGES if session.has_announced(n) and not session.is_alive(n)}
            self.wait_until(lambda: set(STAGES) - dead <= set(self.get_node_names()), _DISCOVERY)
        session.announce(self.get_name())

    def wait_for_readers(self) -> None:
        """Before the node ends, let a recorder that is behind fetch what it has missed."""
        deadline = time.monotonic() + _PARTING
        for publisher in self.publishers:
            publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 0.0)))

    def warn_of_setup(self, warnings: list[str]) -> None:
        """Log what the system refused at start-up, and keep it in `/diagnostics`."""
        self.setup_warnings += warnings
        for warning in warnings:
            self.get_logger().warning(warning)

    def report_soon(self) -> None:
        """Have the other thread report how things stand now, however short the fault is."""
        self._unreported.append((self.problem(), *self.health()))
        self._report_trigger.trigger()

    def report(self) -> None:
        """Publish the node's health, and log a new problem."""
        self._unreported.append((self.problem(), *self.health()))
        self._publish_reports()

    def _publish_reports(self) -> None:
        while self._unreported:
            problem, level, message = self._unreported.popleft()
            self._warnings.publish(cdr.encode(Note(0.0, self.get_name(), "warning", problem)))
            if problem not in ("", self._warned):
                self.get_logger().warning(problem)
            self._warned = problem
            row = DiagnosticStatus(level=level, message=message, hardware_id=self.get_namespace())
            figures = {"rate_hz": round(self._rate, 1), **self.figures()}
            row.name = self.get_fully_qualified_name()
            row.values = [KeyValue(key=key, value=str(value)) for key, value in figures.items()]
            header = Header(stamp=self.get_clock().now().to_msg())
            self._diagnostics.publish(DiagnosticArray(header=header, status=[row]))

    def _do_round(self) -> None:
        (then, before), self._counted = self._counted, (time.monotonic(), self.ticks)
        self._rate = (self._counted[1] - before) / (self._counted[0] - then)
        self.report()
        for callback in self._rounds:
            callback()

    def _on_parameters(self, changed: Iterable[Parameter]) -> SetParametersResult:
        try:
            if settings := parameters.changes(self.config, changed):
                self.change(settings)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _mirror(self, message: String) -> None:
        before, self.config = self.config, Config.model_validate_json(message.data)
        if settings := self.show_changes(before):
            self.reconfigure(self.config)
            self._live_changes |= settings  # a controller that is restarted gets them back
            self._changes_out.publish(String(data=json.dumps(self._live_changes)))


class Upstream:
    """In lockstep, waits for a node's answer for as long as that node lives, however slow it is.

    A node that is `behind` one that has died is given nothing to answer, and so is lost too.
    """

    def __init__(
        self, options: Options, name: str, inbox: Inbox | Mailbox, behind: "Upstream | None" = None
    ) -> None:
        self._options, self._name, self._inbox, self._behind = options, name, inbox, behind
        self.is_lost = False
        self._process: object = None

    def answer(self) -> bytes | None:
        """Its next message. Once it has died, whatever a successor has sent, without waiting."""
        session = self._options.session
        self._process = self._process or session.process(self._name)
        self.is_lost |= self._behind is not None and self._behind.is_lost
        while not self.is_lost:
            if (data := self._inbox.wait()) is not None:
                return data
            self.is_lost = (
                self._options.stopping.is_set()
                or not session.is_alive(self._name)
                or session.process(self._name) != self._process
            )
        return self._inbox.newest()
