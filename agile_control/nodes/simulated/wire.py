"""Carries one tick's bytes between the simulated board and the bridge, and keeps the pace."""

import select
import time
from collections.abc import Callable
from typing import Any

from agile_control.core.messages import cdr, topics
from agile_control.core.messages.tick import Tick
from agile_control.nodes.base import FlightNode, Upstream
from agile_control.nodes.launching.options import BRIDGE
from agile_control.nodes.launching.simulated_time import SimulatedTime
from agile_control.nodes.transport import PATIENCE
from agile_control.sim.pseudo_terminal import PseudoTerminal

Board = Callable[[bytes], bytes]  # takes what the bridge wrote, and returns its reply
_CATCH_UP = 0.25  # s; a lockstep flight that is further behind the wall clock stays behind


class Wire:
    """`exchange` returns when the simulator is to take its next step."""

    def __init__(self, node: FlightNode, port: PseudoTerminal) -> None:
        self._port, self._period = port, 1 / node.config.sample_rate
        self._due = 0.0

    def exchange(self, stamp: float, data: bytes, board: Board) -> None:
        """Send the board's bytes, and hand it what comes back."""
        raise NotImplementedError

    def figures(self) -> dict[str, Any]:
        """The values for `/diagnostics`."""
        return {}

    def _wait_for_bytes(self, timeout: float) -> None:
        port = self._port.fileno()
        select.select([] if port is None else [port], [], [], timeout)


class LockstepWire(Wire):
    """Waits for the answer however long it takes. Byte counts tell when it is whole."""

    def __init__(self, node: FlightNode, port: PseudoTerminal) -> None:
        super().__init__(node, port)
        self._stopping = node.options.stopping
        self._ticks_out = node.stream(topics.TICK)
        self._bridge = Upstream(node.options, BRIDGE, node.inbox(topics.TICK_DONE))
        self._encode, self._decode = cdr.encoder(Tick), cdr.decoder(Tick)
        self._tick = Tick()

    def exchange(self, stamp: float, data: bytes, board: Board) -> None:
        now = time.monotonic()
        self._due = max(self._due + self._period, now - _CATCH_UP) if self._due else now
        if self._due > now:
            time.sleep(self._due - now)
        while data := board(self._take_turn(stamp, data)):
            pass

    def _take_turn(self, stamp: float, data: bytes) -> bytes:
        tick, port = self._tick, self._port
        # Opening a port empties it, so nothing is sent until the bridge has it open.
        tick.stamp, tick.serial_bytes = stamp, port.write(data) if tick.connected else 0
        self._ticks_out.publish(self._encode(tick))
        if (done := self._bridge.answer()) is None:
            return b""
        self._decode(done, tick)
        answer = port.read()
        while len(answer) < tick.serial_bytes and port.fileno() and not self._stopping.is_set():
            self._wait_for_bytes(PATIENCE)
            answer += port.read()
        return answer


class FreeWire(Wire):
    """Waits for nobody. A command acts from the tick nearest to its arrival."""

    def __init__(self, node: FlightNode, port: PseudoTerminal, clock: SimulatedTime) -> None:
        super().__init__(node, port)
        self._clock, self._late_ticks = clock, 0

    def exchange(self, stamp: float, data: bytes, board: Board) -> None:
        self._due += self._period
        self._listen(self._due, board)
        now = time.monotonic()
        if now > self._due + self._period / 2:
            # The simulator's own lateness is no fault of the flight code: the clock slips.
            self._late_ticks += self._due > 1
            self._due = now
        self._clock.tick(stamp)
        self._port.write(data)
        self._listen(max(self._due, now) + self._period / 2, board)

    def figures(self) -> dict[str, Any]:
        return {"late_ticks": self._late_ticks}

    def _listen(self, until: float, board: Board) -> None:
        while (left := until - time.monotonic()) > 0:
            self._wait_for_bytes(left)
            if data := self._port.read():
                self._port.write(board(data))
