"""The four onboard nodes in one process, with the same topics."""

import traceback
from collections.abc import Callable
from dataclasses import replace
from threading import Thread

from agile_control.launching.options import Options
from agile_control.launching.scheduling import one_below, schedule_thread
from agile_control.messages import Sensors
from agile_control.nodes.base import FlightNode
from agile_control.nodes.bridge import BridgeNode
from agile_control.nodes.controller import ControllerNode
from agile_control.nodes.estimator import EstimatorNode
from agile_control.nodes.inner_loop import InnerLoopNode

_PATIENCE = 0.3  # of a sample period


class Onboard:
    """A sample goes from the port through the estimator and the inner loop by plain calls.

    The controller has a thread of its own. Its answer to the same sample is awaited for a moment,
    except from the NMPC, whose solver releases the GIL. If the estimator or the controller fails,
    the inner loop's backup lands.
    """

    def __init__(self, options: Options) -> None:
        self._options = options = replace(options, composed=True)
        self._estimator = EstimatorNode(options)
        self._controller = ControllerNode(options)
        self._inner_loop = InnerLoopNode(options)
        self._bridge = BridgeNode(options)
        self._is_estimating = True
        self._patience = _PATIENCE / self._bridge.config.sample_rate
        self.nodes = [self._bridge, self._estimator, self._controller, self._inner_loop]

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
        self._bridge.publish(sensors)
        self._estimate(sensors)
        is_quick = self._controller.config.controller != "nmpc"
        command = self._inner_loop.step(sensors, self._patience if is_quick else 0.0)
        self._bridge.send(command)
        self._inner_loop.publish(command)

    def _estimate(self, sensors: Sensors) -> None:
        if self._is_estimating:
            self._is_estimating = self._survives(self._estimator, self._estimator.step, sensors)

    def _control(self) -> None:
        realtime = self._controller.config.realtime
        refused = schedule_thread(one_below(realtime.priority), realtime.controller_cores)
        self._controller.warn_of_setup(refused)
        self._survives(self._controller, self._controller.run)

    def _survives(self, node: FlightNode, work: Callable[..., None], *arguments: Sensors) -> bool:
        try:
            work(*arguments)
        except Exception:
            node.get_logger().fatal(traceback.format_exc())
            if self._options.session is not None:
                self._options.session.withdraw(node.get_name())
            return False
        return True
