"""The loop around the commander and the outer controller."""

import math
import time
from typing import Any

from agile_control.commander import ControllerStage
from agile_control.commander.requests import variants
from agile_control.config import Config
from agile_control.control import loading
from agile_control.control.delay import DelayMeter
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import Plan
from agile_control.control.users import UsersController
from agile_control.core.messages import Array, Reply, Request, ThrustCommand, cdr, standard, topics
from agile_control.nodes.base import NOTE_DEPTH
from agile_control.nodes.controller.deadline import Deadline
from agile_control.nodes.launching.options import Options
from agile_control.nodes.stage import StageNode
from agile_control.nodes.timing import Durations
from agile_control.nodes.transport import Inbox, Outlet, lossless
from agile_control.nodes.transport.status import StatusOutlet
from agile_control.stages import CONTROLLER

BACKUP_IS_FLYING = "the backup is flying"
_BACKUP_SILENCE = 0.5  # s after which `status` is the controller's again
_HUNG = 1.0  # s for a user's controller in lockstep, where a slow computer must change nothing
_STREAMED = ("go-to", "set-point", "thrust")
STREAM_GAP = 1.5  # s after which a stream is over
_LONGEST_REST = 0.01  # s; well within the inner loop's patience
_NO_STATE = "no state comes from the estimator"


class ControllerLoop(StageNode):
    """Answers the newest state with a thrust command, and takes requests between two steps."""

    stage: ControllerStage
    wiring = CONTROLLER

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if not options.simulated:
            # Compiled now: during a switch in hover, `land` would wait for the compiler.
            for variant in variants(self.config):
                OuterLoop(variant)
        self._is_live = not options.lockstep
        self._deadline: Deadline | None = None
        self._suit_the_controller()
        self._state_arrival = self._streamed = -math.inf
        self._is_status_due = self._may_rest = False
        self._catching_up = 0.0  # s that the states of the last rest took
        self.status = self.stage.status()
        self._step_times = Durations(self.config.realtime.solve_deadline)
        self._solve_times = Durations(math.inf)
        self._encode_request = cdr.encoder(Request)
        self._states_in = self.path_inbox(topics.STATE)
        self._status_out = StatusOutlet(self, self.stage.events)
        self._requests_out = Outlet(self, topics.REQUESTS, lossless(NOTE_DEPTH))
        self._prediction_out = self.for_users(topics.PREDICTION, 1)
        self.backup_heard, self.network_objection = -math.inf, ""  # as the other nodes tell
        self._warned_of: dict[str, str] = {}
        # Only in lockstep must a simulated fault come at its very tick.
        self._faults_in = Inbox(self, topics.FAULT, lossless(10)) if options.lockstep else None
        self._meter = DelayMeter()

    @property
    def is_backup_flying(self) -> bool:
        """Whether the inner loop has taken the vehicle."""
        return time.monotonic() - self.backup_heard < _BACKUP_SILENCE

    @property
    def objection(self) -> str:
        """Why the vehicle must not be armed, whatever the commander thinks; empty if it may."""
        return BACKUP_IS_FLYING if self.is_backup_flying else self.network_objection

    def build(self, config: Config) -> Any:
        loading.load(config.controller)
        return super().build(config)

    def loop(self) -> None:
        """Answer states until `options.stopping` is set."""
        inbox, is_stopping = self._states_in, self.options.stopping.is_set
        while not is_stopping():
            if self._may_rest:
                self._rest()
            elif data := inbox.wait():
                self._step(inbox.newest() or data)
            elif self._is_live:
                self._is_status_due |= data is None
                self._follow_up()
            if not self.options.composed:
                self.flush_if_due()

    def step_inline(self, data: bytes, patience: float) -> bool:
        """Answer a state on the caller's thread, unless a request outlasts `patience` [s].

        Returns whether there is work left, for which the node's thread wants an empty message.
        """
        if not self.lock.acquire(True, patience):
            return False
        try:
            if self.is_inline:
                self._answer(data)
        finally:
            self.lock.release()
        return self._is_status_due

    def request(self, request: Request, plan: Plan | None = None) -> Reply:
        """Pass a request to the commander, and into the recording."""
        if request.action == "arm" and (objection := self.objection):
            return Reply(False, objection)
        with self.lock:
            request.state_age = self._state_age()
            reply = self.stage.request(request, plan)
            if request.action == "configure":
                self._suit_the_controller()
            if request.action in _STREAMED:
                self._streamed = time.monotonic()
            if request.action not in _STREAMED or self._status_out.has_news:
                self._publish_status()
            self._requests_out.publish(self._encode_request(request))
        return reply

    def hover_point(self) -> Array:
        """Where a relative trajectory is flown from [m]."""
        with self.lock:
            return self.stage.hover_point.copy()

    def warn(self, source: str, text: str) -> None:
        """Show another node's fault in the status, until `text` is empty."""
        if text != self._warned_of.get(source, ""):
            with self.lock:
                self._warned_of[source] = text
                self.stage.warn(source, text)
                self._publish_status()

    def figures(self) -> dict[str, Any]:
        return {
            "controller": self.status.controller,
            "tracking_error_m": round(self.status.tracking_error, 4),
            "solver_failures": self.status.solver_failures,
            "solves_at_limit": self.status.solves_at_limit,
            "own_delay_ms": round(1e3 * self._meter.delay, 2),
            "overruns": self._step_times.missed,
            **self._step_times.summary("step"),
            **self._solve_times.summary("solve"),
        }

    def _step(self, data: bytes, is_last: bool = True) -> None:
        """Answer a state on the node's own thread. Unless it `is_last`, another is waiting."""
        while self._faults_in and (fault := self._faults_in.take()):
            self._on_fault(fault)
        with self.lock:
            if self.is_inline:
                return  # it came before a switch, and newer ones have been answered
            command, took = self._answer(data, is_last)
        if command.solve_time:
            self._solve_times.add(command.solve_time)
            if self._is_live and took > self.config.realtime.solve_deadline:
                self.request(Request("overrun"))
            else:
                self._may_rest = self._is_live and not command.fallback
        self._follow_up()

    def _answer(self, data: bytes, is_last: bool = True) -> tuple[ThrustCommand, float]:
        """Step and publish, under the lock. Returns the command and the step's duration [s]."""
        state = self.message
        began = self._state_arrival = time.monotonic()
        before = state.time
        self._decode(data, state)
        answer, command = self.step(state), self.output
        took = time.monotonic() - began
        self._is_status_due |= self._status_out.is_due(state.time)
        if self._is_status_due and not self._is_live:
            self._publish_status()  # first, so that the simulator has it by the end of the tick
        is_superseded = not (is_last or command.solve_time)
        self.stream_out.publish(answer, is_superseded)
        self.ticks += 1
        if self._deadline and self._deadline.has_failed:
            self._deadline.has_failed = False
            # DFBC has flown this very step, and a replay must do the same.
            self._requests_out.publish(self._encode_request(Request("overrun", before, before)))
        if self._is_live:
            self._step_times.add(took)
            self._meter.on_command(command, self.stage.outer.nmpc is not None)
        return command, took

    def _follow_up(self) -> None:
        """What a step leaves to do, and the thrusts need not wait for."""
        if self._is_status_due:
            with self.lock:
                self._is_status_due = False
                if self._is_live:
                    self._publish_status()
            if self._prediction_out.is_read:
                prediction = self.stage.outer.prediction
                path = standard.encode_path(self.message.stamp, prediction, self.frames)
                self._prediction_out.publish(path)

    def _rest(self) -> None:
        """Sleep until just before the NMPC's next solve, then take the states that came meanwhile.

        They only feed the observers and the guards, and a step costs twice as much after a sleep.
        A stream's messages are timed by the newest state, so it allows no rest.
        """
        config, now, inbox = self.stage.config, time.monotonic(), self._states_in
        period = min(1 / config.nmpc.rate, _LONGEST_REST)
        end = self._state_arrival + period - 0.5 / config.sample_rate - self._catching_up
        self._may_rest, self._catching_up = False, 0.0
        if end <= now or now - self._streamed < STREAM_GAP:
            return
        time.sleep(end - now)
        woke, states = time.monotonic(), list(iter(inbox.take, None))
        # After a stall, the solve must not be spent on an old state.
        if len(states) <= round(period * config.sample_rate):
            for data in states[:-1]:
                self._step(data, is_last=False)
        if states:
            self._step(states[-1])
        self._catching_up = time.monotonic() - woke

    def _on_fault(self, data: bytes) -> None:
        self.request(cdr.decode_into(data, Request()))

    def _suit_the_controller(self) -> None:
        """Composed, DFBC needs no thread of its own. A user's class gets a deadline."""
        is_quick = self.stage.config.controller == "dfbc"
        self.is_inline = is_quick and self._is_live and self.options.composed
        fallback = self.stage.outer.fallback
        if fallback is not None and isinstance(fallback.primary, UsersController):
            if self._deadline:
                self._deadline.close()
            limit = _HUNG if self.options.lockstep else self.config.realtime.solve_deadline
            fallback.primary = self._deadline = Deadline(fallback.primary, limit)

    def _state_age(self) -> float:
        """Seconds since the last state. In lockstep no time passes between two."""
        return time.monotonic() - self._state_arrival if self._is_live and self.ticks else 0.0

    def _publish_status(self) -> None:
        status = self.stage.status()
        if self._state_age() > self.config.safety.command_timeout:
            status.warning = "; ".join(filter(None, [status.warning, _NO_STATE]))
            status.can_arm = False
        if not status.armed and (objection := self.objection):
            status.can_arm = False
            if objection not in status.warning:
                status.warning = "; ".join(filter(None, [objection, status.warning]))
        self.status = status
        self._status_out.publish(None if self.is_backup_flying else status)
