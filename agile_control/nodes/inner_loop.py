"""The node around the inner loop. It also serves `kill`, which must outlive the controller."""

import math
import struct
from threading import Lock
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from std_msgs.msg import Empty, Float64
from std_srvs.srv import Trigger

from agile_control.commander import InnerStage
from agile_control.commander.requests import variants
from agile_control.config import Config
from agile_control.core.messages import RotorCommand, Sensors, State, ThrustCommand, cdr, topics
from agile_control.core.messages.status import Status
from agile_control.logs import journal
from agile_control.nodes.base import Upstream
from agile_control.nodes.launching.options import CONTROLLER, ESTIMATOR, INNER_LOOP, Options
from agile_control.nodes.stage import StageNode
from agile_control.nodes.timing import Durations
from agile_control.nodes.transport import lossless
from agile_control.nodes.transport.composed import Exchange
from agile_control.nodes.transport.status import StatusOutlet

_STAMP = struct.Struct("<4xd")  # in the CDR of any of our streams


class InnerLoopNode(StageNode):
    """Answers each board sample at once, with the newest thrust command.

    Only in lockstep does it wait for the command that belongs to the sample.
    """

    def __init__(self, options: Options, exchange: Exchange | None = None) -> None:
        super().__init__(INNER_LOOP, options, exchange)
        self._stage = InnerStage(self.config)
        if not options.simulated:
            # Built now: during a change in flight, the loop and `kill` would wait for it.
            for variant in variants(self.config):
                InnerStage(variant)
        self._lock = Lock()
        self._state, self._command = State(), ThrustCommand()
        self._decode_state, self._decode_command = cdr.decoder(State), cdr.decoder(ThrustCommand)
        self._encode = cdr.encoder(RotorCommand)
        self._states_in = self.stage_inbox(topics.STATE, live_depth=1)
        self._commands_in = self.stage_inbox(topics.THRUST_COMMAND, live_depth=1)
        self._estimator = Upstream(options, ESTIMATOR, self._states_in)
        self._controller = Upstream(options, CONTROLLER, self._commands_in)
        self._rotors_out = self.stage_stream(topics.ROTOR_COMMAND, stages=1)
        self._status_out = StatusOutlet(self, self._stage.events)
        self._status: Status | None = None
        self._last_step = -math.inf
        self._command_age = Durations(math.inf)
        self._killed_out = self.create_publisher(Empty, topics.KILLED, lossless(1))
        self.create_service(Trigger, "kill", self._on_kill)
        self.create_subscription(Float64, topics.OWN_DELAY, self._on_delay, lossless(1))
        self.note(journal.start("inner", self.config))

    def run(self) -> None:
        inbox, sensors, decode = self.inbox(topics.SENSORS), Sensors(), cdr.decoder(Sensors)
        while not self.options.stopping.is_set():
            if (data := inbox.wait()) is not None:
                decode(data, sensors)
                self.publish(self.step(sensors))
            self.batcher.flush_if_due()

    def step(
        self, sensors: Sensors, estimate: State | None = None, patience: float = 0.0
    ) -> RotorCommand:
        """The rotor command for one sample, waiting up to `patience` [s] for its own thrusts.

        An estimator on this thread hands over its `estimate` as it is.
        """
        if self.options.lockstep:
            state = self._estimator.answer()
            self._controller.is_lost |= self._estimator.is_lost
            command = self._controller.answer()
        else:
            state = None if estimate else self._states_in.newest()
            command = self._commands_in.newest()
            if patience and not (command and _STAMP.unpack_from(command)[0] == sensors.stamp):
                command = self._commands_in.wait(patience) or command
        stage = self._stage
        with self._lock:
            if state is not None:
                self._decode_state(state, self._state)
                stage.on_state(self._state)
            elif estimate is not None:
                stage.on_state(estimate)
            if command is not None:
                self._decode_command(command, self._command)
                stage.on_command(self._command)
            self._last_step = sensors.stamp
            return stage.step(sensors)

    def publish(self, command: RotorCommand) -> None:
        """Publish what `step` returned, and the status if the backup has the vehicle."""
        if self._status_out.is_due(command.stamp):
            with self._lock:
                self._publish_status()
        self._rotors_out.publish(self._encode(command))
        self.ticks += 1
        if command.armed:
            self._command_age.add(command.stamp - command.command_stamp)

    def reconfigure(self, config: Config) -> None:
        if self.options.simulated:
            InnerStage(config)  # it may have to be compiled, and the loop must not wait
        with self._lock:
            self._stage.configure(config)
            stamp = self._last_step
        self.note(journal.configure(stamp, "inner", config))

    def health(self) -> tuple[bytes, str]:
        if (status := self._status) is None:
            return super().health()
        return DiagnosticStatus.ERROR, f"{status.mode}: {status.failsafe_reason or status.reason}"

    def figures(self) -> dict[str, Any]:
        return self._command_age.summary("command_age")

    def _publish_status(self) -> None:
        self._status = self._stage.status()
        self._status_out.publish(self._status)

    def _on_delay(self, message: Float64) -> None:
        with self._lock:
            self._stage.allow_for(message.data)
            stamp = self._last_step
        self.note(journal.delay(stamp, message.data))

    def _on_kill(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        with self._lock:
            self._stage.kill()
            self.note(journal.kill(self._last_step))
            self._publish_status()
        self._killed_out.publish(Empty())
        response.success, response.message = True, "the motors stay cut until a restart"
        return response
