"""The four onboard nodes in one process, with the same topics."""

import traceback
from threading import Thread

from agile_control.core.messages import Sensors, State, cdr, topics
from agile_control.nodes.base import FlightNode
from agile_control.nodes.bridge import BridgeNode
from agile_control.nodes.controller import ControllerNode
from agile_control.nodes.estimator import EstimatorNode
from agile_control.nodes.inner_loop import InnerLoopNode
from agile_control.nodes.launching.options import CONTROLLER, INNER_LOOP, Options
from agile_control.nodes.launching.scheduling import one_below, schedule_thread
from agile_control.nodes.transport.composed import Exchange

_PATIENCE = 0.3  # of a sample period
_BACKLOG_STRIDE = 5  # of samples that have queued up, the controller gets one in this many


class Onboard:
    """A sample goes from the port through the estimator, DFBC and the inner loop by plain calls.

    Any other controller has a thread of its own. A user's class is awaited for a moment. The NMPC,
    whose solver releases the GIL, starts once the board has its answer. If the estimator or the
    controller fails, the inner loop's backup lands.
    """

    def __init__(self, options: Options) -> None:
        self._options, self._exchange = options, Exchange()
        self._estimator = EstimatorNode(options, self._exchange)
        self._controller = ControllerNode(options, self._exchange)
        self._inner_loop = InnerLoopNode(options, self._exchange)
        self._bridge = BridgeNode(options, self._exchange)
        self.nodes = [self._bridge, self._estimator, self._controller, self._inner_loop]
        self._exchange.connect(INNER_LOOP, topics.THRUST_COMMAND)
        if options.lockstep:
            self._exchange.connect(INNER_LOOP, topics.STATE)
        self._to_controller = self._exchange.mailboxes[CONTROLLER, topics.STATE].put
        self._failed: set[FlightNode] = set()
        self._encoded_state = b""
        self._patience = _PATIENCE / self._bridge.config.sample_rate

    def run(self) -> None:
        """Work until `options.stopping` is set."""
        thread = Thread(target=self._control, name="controller")
        thread.start()
        try:
            self._bridge.serve(self._answer)
        finally:
            self._options.stopping.set()
            thread.join()

    def _answer(self, sensors: Sensors) -> None:
        controller, patience, afterwards = self._controller, 0.0, None
        self._bridge.publish(sensors)
        state, data = self._estimate(sensors)
        if data is None or (self._bridge.backlog % _BACKLOG_STRIDE and not self._options.lockstep):
            pass
        elif controller.is_inline:
            afterwards = b"" if self._control_inline(data) else None
        elif self._options.lockstep or controller.config.controller != "nmpc":
            self._to_controller(data)
            patience = self._patience
        else:
            afterwards = data
        command = self._inner_loop.step(sensors, state, patience)
        self._bridge.send(command)
        self._inner_loop.publish(command)
        if afterwards is not None:
            self._to_controller(afterwards)

    def _estimate(self, sensors: Sensors) -> tuple[State | None, bytes | None]:
        if self._estimator in self._failed:
            return None, None
        try:
            state, self._encoded_state = self._estimator.step(sensors)
        except Exception:
            self._give_up(self._estimator)
            # The inner loop holds the estimator's own state, which may be half written.
            whole = self._encoded_state
            return cdr.decode_into(whole, State()) if whole else None, None
        return state, self._encoded_state

    def _control_inline(self, data: bytes) -> bool:
        if self._controller in self._failed:
            return False
        try:
            return self._controller.step_inline(data, self._patience)
        except Exception:
            self._give_up(self._controller)
            return False

    def _control(self) -> None:
        realtime = self._controller.config.realtime
        refused = schedule_thread(one_below(realtime.priority), realtime.controller_cores)
        self._controller.warn_of_setup(refused)
        try:
            self._controller.run()
        except Exception:
            self._give_up(self._controller)

    def _give_up(self, node: FlightNode) -> None:
        node.get_logger().fatal(traceback.format_exc())
        if node not in self._failed and self._options.session is not None:
            self._options.session.withdraw(node.get_name())
        self._failed.add(node)
