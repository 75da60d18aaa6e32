"""Carries one tick's bytes between the simulated board and the bridge, and keeps the pace.

`exchange` sends the board's bytes, hands it what comes back, and returns when the simulator is to
take its next step.
"""

import select
import time
from collections.abc import Callable

from agile_control.core import names
from agile_control.core.messages import Tick, cdr, topics
from agile_control.nodes.base import FlightNode, Upstream
from agile_control.nodes.launching.session import SimulatedTime
from agile_control.nodes.transport import PATIENCE
from agile_control.sim.pseudo_terminal import PseudoTerminal

Board = Callable[[bytes], bytes]  # takes what the bridge wrote, and returns its reply
_CATCH_UP = 0.25  # s; a lockstep flight that is further behind the wall clock stays behind


def _read(port: PseudoTerminal, timeout: float) -> bytes:
    select.select([] if (end := port.fileno()) is None else [end], [], [], timeout)
    return port.read()


class LockstepWire:
    """Waits for the answer however long it takes. Byte counts tell when it is whole."""

    def __init__(self, node: FlightNode, port: PseudoTerminal) -> None:
        self._port, self._period, self._due = port, 1 / node.config.sample_rate, 0.0
        self._stopping = node.options.stopping
        self._ticks_out, self._tick = node.stream(topics.TICK), Tick()
        self._bridge = Upstream(node.options, names.BRIDGE, node.inbox(topics.TICK_DONE))
        self.figures: dict[str, int] = {}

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
        self._ticks_out.publish(cdr.encode(tick))
        if (done := self._bridge.answer()) is None:
            return b""
        cdr.decode_into(done, tick)
        answer = port.read()
        while len(answer) < tick.serial_bytes and port.fileno() and not self._stopping.is_set():
            answer += _read(port, PATIENCE)
        return answer


class FreeWire:
    """Waits for nobody. A command acts from the tick nearest to its arrival."""

    def __init__(self, node: FlightNode, port: PseudoTerminal, clock: SimulatedTime) -> None:
        self._port, self._period, self._due = port, 1 / node.config.sample_rate, 0.0
        self._clock, self.figures = clock, {"late_ticks": 0}

    def exchange(self, stamp: float, data: bytes, board: Board) -> None:
        self._due += self._period
        self._listen(self._due, board)
        now = time.monotonic()
        if now > self._due + self._period / 2:
            # The simulator's own lateness is no fault of the flight code: the clock slips.
            self.figures["late_ticks"] += self._due > 1
            self._due = now
        self._clock.tick(stamp)
        self._port.write(data)
        self._listen(max(self._due, now) + self._period / 2, board)

    def _listen(self, until: float, board: Board) -> None:
        while (left := until - time.monotonic()) > 0:
            if data := _read(self._port, left):
                self._port.write(board(data))
