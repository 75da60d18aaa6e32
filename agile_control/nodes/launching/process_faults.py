"""Acts out, on the real processes of a simulated flight, the faults that only they can have."""

import math
import os
import signal
import struct
import subprocess
from collections.abc import Callable
from pathlib import Path

from agile_control.core.codegen import build_library
from agile_control.nodes.launching.options import CONTROLLER, ESTIMATOR, INNER_LOOP, RECORDER
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.nodes.launching.session import Session
from agile_control.sim.faults import Fault
from agile_control.sim.pseudo_terminal import PseudoTerminal

VICTIMS = {
    "controller-kill": CONTROLLER,
    "estimator-kill": ESTIMATOR,
    "inner-loop-kill": INNER_LOOP,
}
STOP_PATIENCE = 60.0  # s from asking a node to stop until it is killed
_STEP = struct.Struct("q")


def stepping_clock(session: Session) -> dict[str, str]:
    """The environment of a process whose wall clock `clock-step` can move."""
    source = Path(__file__).with_name("clock_step.c")
    library = build_library("clock_step", source.read_text(), lambda _: [source], ["-pthread"])
    session.clock_file.write_bytes(_STEP.pack(0))
    preload = f"{library} {os.environ.get('LD_PRELOAD', '')}".strip()
    return {"LD_PRELOAD": preload, "CLOCK_STEP_FILE": str(session.clock_file)}


def stop(processes: "list[subprocess.Popen[bytes]]") -> None:
    """Ask child processes to stop, and kill those that do not."""
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)
    for process in processes:
        try:
            process.wait(STOP_PATIENCE)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class ProcessFaults:
    """`wait_until` holds the simulated clock until a condition is met."""

    def __init__(
        self,
        session: Session,
        port: PseudoTerminal,
        wait_until: Callable[[Callable[[], object]], object],
    ) -> None:
        self._session, self._port, self._wait_until = session, port, wait_until
        self._restarted: list[subprocess.Popen[bytes]] = []
        self._clock_step = 0

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end one fault."""
        if fault.name == "port-unplug":
            (self._port.unplug if begins else self._port.plug)()
        elif fault.name == "recorder-stall":
            self._signal(RECORDER, signal.SIGSTOP if begins else signal.SIGCONT)
        elif fault.name == "clock-step":
            self._clock_step += math.trunc(fault.value if begins else -fault.value)
            with self._session.clock_file.open("r+b") as file:
                file.write(_STEP.pack(self._clock_step))
        elif begins:
            self._signal(VICTIMS[fault.name], signal.SIGKILL)
            self._wait_until(lambda: not self._session.is_alive(VICTIMS[fault.name]))
        elif not self._session.is_alive(VICTIMS[fault.name]):
            self._restart(VICTIMS[fault.name])

    def close(self) -> None:
        """Thaw the recorder, and stop the nodes that were restarted."""
        self._signal(RECORDER, signal.SIGCONT)
        stop(self._restarted)

    def _signal(self, name: str, number: signal.Signals) -> None:
        if self._session.is_alive(name):
            os.kill(self._session.process(name)[0], number)

    def _restart(self, name: str) -> None:
        # Nobody waits for a successor, so it takes only the messages that are sent from now on.
        command = [word for word in self._session.process(name)[1] if word != "--lockstep"]
        process = subprocess.Popen(command, preexec_fn=stop_with_parent)
        self._restarted.append(process)
        self._wait_until(lambda: self._session.is_alive(name) or process.poll() is not None)
