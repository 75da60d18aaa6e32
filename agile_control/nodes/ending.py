"""Ends a node's process at a signal, but never while the flight needs it."""

import time
from threading import Thread

from rclpy.node import Node
from std_srvs.srv import Trigger

from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.rotors import rotors_turn
from agile_control.nodes.launching.signals import LANDING, Signals

_POLL_PERIOD = 0.05  # s
_KILL_PATIENCE = 1.0  # s; if the inner loop does not answer, the bridge stops the motors as it ends


class Ending:
    """Sets `options.stopping` once a signal has come and the rotors have stopped.

    An onboard node asks for the landing itself, since whoever started it may be dead. A landing
    has no time limit.
    """

    def __init__(self, options: Options, signals: Signals) -> None:
        self._options, self._signals = options, signals
        self._node: Node | None = None
        Thread(target=self._end, name="ending", daemon=True).start()

    def land_through(self, node: Node) -> None:
        """Name an onboard node of this process."""
        self._services = {n: node.create_client(Trigger, n) for n in ("land_for_good", "kill")}
        self._node = node

    def _end(self) -> None:
        signals = self._signals
        signals.wait()
        try:
            if self._rotors_turn() and not signals.must_kill:
                self._wait_for_the_landing()
            if self._rotors_turn() and signals.must_kill:
                self._call("kill")
                deadline = time.monotonic() + _KILL_PATIENCE
                while self._rotors_turn() and time.monotonic() < deadline:
                    time.sleep(_POLL_PERIOD)
        finally:
            self._options.stopping.set()

    def _wait_for_the_landing(self) -> None:
        is_asked = self._call("land_for_good")
        if self._node is not None:
            self._node.get_logger().info(f"{self._signals.first}: {LANDING}")
        while self._rotors_turn() and not self._signals.must_kill:
            self._signals.wait(_POLL_PERIOD)
            is_asked = is_asked or self._call("land_for_good")

    def _call(self, name: str) -> bool:
        """False if nobody serves it. With no controller, the backup is landing already."""
        if self._node is None or not self._services[name].service_is_ready():
            return False
        self._services[name].call_async(Trigger.Request())
        return True

    def _rotors_turn(self) -> bool:
        if (session := self._options.session) is not None:
            return session.rotors_turn()
        node = self._node
        return node is not None and rotors_turn(node.context.get_domain_id(), node.get_namespace())
