"""The handshake that keeps the simulated clock in step with the nodes."""

from dataclasses import dataclass

from agile_control.core.messages.fields import scalar


@dataclass(slots=True)
class Tick:
    """The simulator's turn is over, or the bridge's."""

    stamp: float = scalar(0.0, "s, simulated")
    serial_bytes: int = scalar(0, "written to the serial port in this turn")
    connected: bool = scalar(False, "the sender's end of the port is open")
