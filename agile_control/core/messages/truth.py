"""The simulator's messages: what the flight code must not know, and the lockstep's handshake."""

from dataclasses import dataclass

from agile_control.core.messages.fields import IDENTITY, Array, scalar, vector


@dataclass(slots=True)
class Truth:
    """The simulated vehicle at one board sample."""

    stamp: float = scalar(0.0, "s, equal to the stamp of that sample")
    position: Array = vector(3, "m, world")
    attitude: Array = vector(IDENTITY, "wxyz, body to world")
    velocity: Array = vector(3, "m/s, world")
    body_rate: Array = vector(3, "rad/s, body")
    rotor_speeds: Array = vector(4, "rad/s")
    acceleration: Array = vector(3, "m/s^2, world")
    crashed: bool = scalar(False, "it has hit the ground too hard or too tilted")


@dataclass(slots=True)
class Tick:
    """The simulator's turn is over, or the bridge's."""

    stamp: float = scalar(0.0, "s, simulated")
    serial_bytes: int = scalar(0, "written to the serial port in this turn")
    connected: bool = scalar(False, "the sender's end of the port is open")
