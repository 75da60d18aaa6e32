"""The four onboard nodes in one process, with the same topics."""

import traceback
from collections.abc import Callable
from typing import Any

from agile_control.core.messages import Sensors
from agile_control.nodes.base import FlightNode
from agile_control.nodes.bridge import BridgeNode
from agile_control.nodes.controller.node import ControllerNode
from agile_control.nodes.estimator import EstimatorNode
from agile_control.nodes.inner_loop import InnerLoopNode
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.scheduling import one_below, schedule_thread
from agile_control.nodes.threads import alongside

_PATIENCE = 0.3  # of a sample period
_BACKLOG_STRIDE = 5  # of samples that have queued up, the controller gets one in this many


class Onboard:
    """A sample goes from the port through the estimator, DFBC and the inner loop by plain calls.

    Any other controller has a thread of its own. A user's class is awaited for a moment. The NMPC,
    whose solver releases the GIL, starts once the board has its answer. If the estimator or the
    controller fails, the inner loop's backup lands.
    """

    def __init__(self, options: Options) -> None:
        self._options, options.composed = options, True
        self._estimator, self._controller = EstimatorNode(options), ControllerNode(options)
        self._inner_loop, self._bridge = InnerLoopNode(options), BridgeNode(options)
        self.nodes = [self._bridge, self._estimator, self._controller, self._inner_loop]
        for node in (self._estimator, self._controller):
            node.stream_out.deliver = self._inner_loop.mailboxes[node.wiring.gives].put
        self._bridge.flushes = [flush for node in self.nodes for flush in node.flushes]
        self._to_controller = self._controller.mailboxes[self._controller.wiring.answers].put
        self._thrusts = self._inner_loop.mailboxes[self._controller.wiring.gives]
        self._failed: set[FlightNode] = set()
        self._patience = _PATIENCE / self._bridge.config.sample_rate

    def run(self) -> None:
        """Work until `options.stopping` is set."""
        with alongside(self._options.stopping, self._control, self._controller.listen):
            self._bridge.serve(self._answer)

    def _answer(self, sensors: Sensors) -> None:
        controller, lockstep, afterwards = self._controller, self._options.lockstep, None
        self._bridge.publish(sensors)
        state = self._attempt(self._estimator, self._estimate, sensors)
        if state is None or (self._bridge.backlog % _BACKLOG_STRIDE and not lockstep):
            pass
        elif controller.is_inline:
            if self._attempt(controller, controller.step_inline, state, self._patience):
                afterwards = b""
        elif lockstep:
            self._to_controller(state)
        elif controller.config.controller == "nmpc":
            afterwards = state
        else:
            self._to_controller(state)
            self._thrusts.linger(sensors.stamp, self._patience)
        answer = self._inner_loop.step(sensors)
        self._bridge.send(self._inner_loop.output)
        self._inner_loop.publish(answer)
        if afterwards is not None:
            self._to_controller(afterwards)

    def _estimate(self, sensors: Sensors) -> bytes:
        self._estimator.publish(state := self._estimator.step(sensors))
        return state

    def _attempt(self, node: FlightNode, work: Callable[..., Any], *arguments: Any) -> Any:
        """Do a node's work, and give that node up for good if it fails."""
        if node in self._failed:
            return None
        try:
            return work(*arguments)
        except Exception:
            node.get_logger().fatal(traceback.format_exc())
            self._failed.add(node)
            self._options.session.withdraw(node.get_name())
            return None

    def _control(self) -> None:
        realtime = self._controller.config.realtime
        refused = schedule_thread(one_below(realtime.priority), realtime.controller_cores)
        self._controller.warn_of_setup(refused)
        self._attempt(self._controller, self._controller.loop)
