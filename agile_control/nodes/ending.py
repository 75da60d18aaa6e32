"""Ends a node's process at a signal, but never while the flight needs it."""

import time
from collections.abc import Callable
from threading import Thread
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.signals import LANDING, Signals

_POLL_PERIOD = 0.05  # s
_KILL_PATIENCE = 1.0  # s; if the inner loop does not answer, the bridge stops the motors as it ends


class Ending:
    """Sets `options.stopping` once a signal has come and the rotors have stopped.

    An onboard node asks for the landing itself, since whoever started it may be dead. A landing
    has no time limit.
    """

    def __init__(self, options: Options) -> None:
        self._options, self._signals = options, Signals()
        self._clients: dict[str, Any] = {}
        self._log: Callable[[str], object] = lambda _: None
        Thread(target=self._end, name="ending", daemon=True).start()

    def land_through(self, node: Node) -> None:
        """Name an onboard node of this process."""
        self._clients = {n: node.create_client(Trigger, n) for n in ("land_for_good", "kill")}
        self._log = node.get_logger().info

    def _end(self) -> None:
        signals = self._signals
        signals.wait()
        try:
            if self._options.session.rotors_turn() and not signals.must_kill:
                self._log(f"{signals.first}: {LANDING}")
                self._stop_rotors("land_for_good", give_up=lambda: signals.must_kill)
            if signals.must_kill:
                deadline = time.monotonic() + _KILL_PATIENCE
                self._stop_rotors("kill", give_up=lambda: time.monotonic() > deadline)
        finally:
            self._options.stopping.set()

    def _stop_rotors(self, service: str, give_up: Callable[[], bool]) -> None:
        """Call it once somebody serves it. With no controller, the backup is landing already."""
        while self._options.session.rotors_turn() and not give_up():
            if service in self._clients and self._clients[service].service_is_ready():
                self._clients.pop(service).call_async(Trigger.Request())
            self._signals.wait(_POLL_PERIOD)
