"""Acts out, on the real processes of a simulated flight, the faults that only they can have."""

import os
import signal
import subprocess
import time
from collections.abc import Callable

from agile_control.core.names import CONTROLLER, ESTIMATOR, INNER_LOOP, RECORDER
from agile_control.nodes.launching.scheduling import stop_with_parent
from agile_control.nodes.launching.session import Session
from agile_control.nodes.launching.signals import KILL_THE_MOTORS, STOP_PATIENCE
from agile_control.sim.faults import Fault
from agile_control.sim.pseudo_terminal import PseudoTerminal

VICTIMS = {f"{name.replace('_', '-')}-kill": name for name in (CONTROLLER, ESTIMATOR, INNER_LOOP)}


def follow_clock_steps(session: Session) -> None:
    """Let `clock-step` move this process's `time.time`. The clock that DDS reads stays."""
    real = time.time_ns
    time.time_ns = lambda: real() + round(1e9 * session.read("clock").get("step", 0))
    time.time = lambda: time.time_ns() / 1e9


def stop(processes: "list[subprocess.Popen[bytes]]") -> None:
    """End the nodes of a simulated flight without a landing, and kill those that do not end."""
    for process in processes:
        process.send_signal(KILL_THE_MOTORS)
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
        self._clock_step = 0.0

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end one fault."""
        if fault.name == "port-unplug":
            (self._port.unplug if begins else self._port.plug)()
        elif fault.name == "recorder-stall":
            self._signal(RECORDER, signal.SIGSTOP if begins else signal.SIGCONT)
        elif fault.name == "clock-step":
            self._clock_step += fault.value if begins else -fault.value
            self._session.post("clock", {"step": self._clock_step})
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
        process = subprocess.Popen(self._session.process(name)[1], preexec_fn=stop_with_parent)
        self._restarted.append(process)
        self._wait_until(lambda: self._session.is_alive(name) or process.poll() is not None)
